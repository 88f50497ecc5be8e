"""`coopcache plan design`: which sites to open, what each keeps, and whom each serves."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich import box
from rich.table import Table

from controller.placement import design as solvers
from coopcache.errors import BadInput, RunFailed
from coopcache.text.output import JsonFlag, console, print_json, printable
from coopcache.text.units import parse_size
from testbed.plan import solving
from testbed.plan.design_cluster import ClusterOptions, check_cluster, write_cluster
from testbed.plan.instance_file import InstanceFile, read_instance
from testbed.plan.records import some_of


class Algorithm(StrEnum):
    """Each is a function of `controller.placement.design`."""

    EXACT = "exact"
    MILP = "milp"
    BENDERS = "benders"
    MB1 = "mb1"
    GREEDY = "greedy"


def design(
    instance: Annotated[Path, typer.Argument(help="JSON with sites, objects and clients.")],
    algorithm: Annotated[
        Algorithm,
        typer.Option(case_sensitive=False, help="exact is fastest to a proof; greedy gives none."),
    ] = Algorithm.EXACT,
    time_limit: solving.TimeLimit = "60s",
    gap: solving.GapOption = 0.0,
    cluster: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the answer as a new cluster file.")
    ] = None,
    origin_url: Annotated[
        str, typer.Option(metavar="URL", help="The origin in that file.")
    ] = "http://127.0.0.1:9000",
    size_unit: Annotated[
        str, typer.Option(metavar="SIZE", help="What a capacity of 1 is in that file.")
    ] = "1GiB",
    first_port: Annotated[
        int, typer.Option(min=1, max=65535, help="That file's ports count up from here.")
    ] = 8001,
    json: JsonFlag = False,
) -> None:
    """Choose the sites to open, what each keeps and whom each serves, at the least cost."""
    solving.check_range("--gap", gap, 1)
    seconds = solving.parse_limit(time_limit)
    options = ClusterOptions(origin_url, _parse_unit(size_unit), first_port)
    file = read_instance(instance)
    if cluster:
        check_cluster(cluster, file, options)

    with solving.watched_search(seconds, gap) as search:
        try:
            answer: solvers.Design = getattr(solvers, algorithm)(file.instance, search)
        except solvers.TooLarge as error:
            raise BadInput(f"{instance}: {error}; use --algorithm exact or greedy") from None
        except OverflowError as error:
            raise RunFailed(f"{instance}: {error}; use --algorithm exact or greedy") from None

    result = _as_json(file, answer) | solving.outcome(search) | {"algorithm": algorithm}
    try:
        if cluster:
            result["edges"] = write_cluster(cluster, file, answer, options)
    finally:  # A file that cannot be written must not cost the answer.
        if json:
            print_json(result)
        else:
            _show(result, file)
    if cluster and not json:
        console().print(f"Run it with: coopcache up {printable(str(cluster))}", soft_wrap=True)


def _parse_unit(text: str) -> int:
    try:
        unit = parse_size(text)
    except BadInput as error:
        raise BadInput(f"--size-unit: {error}") from None
    if not unit:
        raise BadInput("--size-unit: it is less than a byte; give 1B or more")
    return unit


def _as_json(file: InstanceFile, answer: solvers.Design) -> dict[str, Any]:
    return {
        "cost": answer.cost,
        "open": [file.sites[site] for site in answer.open],
        "holds": {
            file.sites[site]: [file.objects[item] for item in np.flatnonzero(answer.holds[site])]
            for site in answer.open
        },
        "assignment": {
            client: file.sites[site]
            for client, site in zip(file.clients, answer.site_of, strict=True)
        },
        "fixed_cost": answer.fixed_cost,
        "delivery_cost": answer.delivery_cost,
        "miss_cost": answer.miss_cost,
    }


def _show(result: dict[str, Any], file: InstanceFile) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for heading in ("Open site", "Holds", "Serves"):
        table.add_column(heading, overflow="fold")
    for site, objects in result["holds"].items():
        clients = (client for client, own in result["assignment"].items() if own == site)
        table.add_row(printable(site), some_of(objects) or "nothing", some_of(clients))
    out = console()
    out.print(table)
    out.print(f"\nOpen: {len(result['open'])} of {len(file.sites)} sites")
    out.print(
        f"Cost: {result['cost']:.8g} = sites {result['fixed_cost']:.8g} "
        f"+ delivery {result['delivery_cost']:.8g} + misses {result['miss_cost']:.8g}"
    )
    out.print(solving.describe(result))
