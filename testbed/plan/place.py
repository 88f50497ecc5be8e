"""`coopcache plan place`: what each cache should keep, and how near that is to the optimum."""

import json as json_module
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from rich import box
from rich.table import Table

from controller.placement.costs import LinkCosts
from controller.placement.instance import Holdings
from coopcache.config import load_cluster
from coopcache.errors import BadInput
from coopcache.text.output import JsonFlag, console, print_json, printable
from coopcache.text.units import format_rate, format_size, parse_rate, parse_size
from testbed.plan import place_problem, solving
from testbed.plan.place_problem import MOST_ITEMS, MOST_NODES, Problem
from testbed.plan.place_solve import Algorithm, solve
from testbed.traces import TraceOptionsFlag, load_trace

OUTPUT_VERSION = 1
_MOST_ROOM = 2**50
_SHOWN_NODES = 20
_T = TypeVar("_T")


def _option(text: str, default: object = None, **limits: Any) -> Any:
    """Defaults are applied later, so that an option that would be ignored can be refused."""
    return typer.Option(help=text if default is None else f"{text} [default: {default}]", **limits)


def place(
    algorithm: Annotated[Algorithm, typer.Option(case_sensitive=False)] = Algorithm.PA,
    nodes: Annotated[int | None, _option("Equal caches.", 10, min=1, max=MOST_NODES)] = None,
    slots: Annotated[int | None, _option("Chunks in each.", 200, min=0, max=10**8)] = None,
    capacity: Annotated[str | None, _option("In place of --slots.", metavar="SIZE")] = None,
    parent_slots: Annotated[
        int | None, _option("Chunks in a parent cache over them all.", 0, min=0, max=10**8)
    ] = None,
    iccb_share: Annotated[
        float | None, _option("Up and down rate, as a share of a site's mean demand.", 0.25)
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option("--config", "--cluster", help="Take the caches from this cluster file."),
    ] = None,
    objects: Annotated[
        int | None, _option("Objects of one chunk.", 20_000, min=1, max=MOST_ITEMS)
    ] = None,
    zipf: Annotated[float | None, _option("Exponent of their popularity.", 0.75)] = None,
    shift: Annotated[float | None, _option("Mandelbrot's shift of the ranks.", 50)] = None,
    demand: Annotated[
        str | None, _option("Viewers' traffic at each leaf.", "20Mbit/s", metavar="RATE")
    ] = None,
    trace: Annotated[
        list[Path] | None, _option("Take the demand from this trace. May be repeated.")
    ] = None,
    trace_option: TraceOptionsFlag = None,
    chunk_size: Annotated[str | None, _option("Size of a chunk.", "1MiB", metavar="SIZE")] = None,
    costs: Annotated[
        str | None,
        _option("For local-greedy-gen: the link costs.", "2,1,1", metavar="ORIGIN,PARENT,PEER"),
    ] = None,
    time_limit: solving.TimeLimit = "60s",
    gap: solving.GapOption = 0.0,
    output: Annotated[Path | None, _option("Write what each cache keeps, as JSON.")] = None,
    json: JsonFlag = False,
) -> None:
    """Choose what each cache keeps and borrows, within its capacity and ICCB."""
    if config:
        _refuse("--config", nodes=nodes, slots=slots, capacity=capacity, chunk_size=chunk_size)
        _refuse("--config", parent_slots=parent_slots, iccb_share=iccb_share)
    if trace:
        _refuse("--trace", nodes=nodes, objects=objects, zipf=zipf, shift=shift, demand=demand)
    else:
        _refuse("synthetic demand", trace_option=trace_option or None)
    if capacity is not None:
        _refuse("--capacity", slots=slots)
    if algorithm is not Algorithm.LOCAL_GREEDY_GEN:
        _refuse(f"--algorithm {algorithm}", costs=costs)
    solving.check_range("--iccb-share", iccb_share, 1e6)
    solving.check_range("--zipf", zipf, 10)
    solving.check_range("--shift", shift, 1e9)
    solving.check_range("--gap", gap, 1)
    seconds = solving.parse_limit(time_limit)
    link_costs = _parse("--costs", _link_costs, _either(costs, "2,1,1"))

    cluster = load_cluster(config) if config else None
    size = _amount("--chunk-size", parse_size, _either(chunk_size, "1MiB"), 1, 2**36)
    size = cluster.settings.chunk_size if cluster else size
    if trace:
        asked = place_problem.traced_demand(load_trace(trace, trace_option, size), size)
    else:
        sites = [f"e{number + 1}" for number in range(_either(nodes, 10))]
        if cluster:
            sites = [e.name for e in cluster.edges if not cluster.topology.children(e.name)]
        rate = _amount("--demand", parse_rate, _either(demand, "20Mbit/s"), 1, 2**50)
        asked = place_problem.synthetic_demand(
            sites, _either(objects, 20_000), _either(zipf, 0.75), _either(shift, 50), size, rate
        )
    if cluster:
        problem = place_problem.on_cluster(asked, cluster)
        if cluster.qos:
            console(stderr=True).print("note: [[qos]] rules are left out of this plan")
    else:
        room = min(_either(slots, 200) * size, _MOST_ROOM)
        if capacity is not None:
            room = _amount("--capacity", parse_size, capacity, 0, _MOST_ROOM)
        above = min(_either(parent_slots, 0) * size, _MOST_ROOM)
        problem = place_problem.on_equal_nodes(asked, room, _either(iccb_share, 0.25), above)

    held, result = solve(problem, algorithm, link_costs, seconds, gap)
    if json:
        print_json(result)
    else:
        _show(result)
    if output:
        _write(output, problem, held, size)


def _either(given: _T | None, default: _T) -> _T:
    return default if given is None else given


def _refuse(cause: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise BadInput(f"--{name.replace('_', '-')} does not go with {cause}; leave it out")


def _parse(option: str, parse: Callable[[str], _T], text: str) -> _T:
    try:
        return parse(text)
    except BadInput as error:
        raise BadInput(f"{option}: {error}") from None


def _amount(option: str, parse: Callable[[str], float], text: str, least: int, most: int) -> int:
    amount = _parse(option, parse, text)
    if not least <= amount <= most:
        raise BadInput(f"{option}: {text!r} is out of range; give {least} B to {format_size(most)}")
    return round(amount)


def _link_costs(text: str) -> LinkCosts:
    try:
        origin, parent, peer = map(float, text.split(","))
    except ValueError:
        raise BadInput(f"{text!r} is not three numbers; write 2,1,1") from None
    return LinkCosts(origin, parent, peer)


def _write(path: Path, problem: Problem, held: Holdings, chunk_size: int) -> None:
    nodes: dict[str, dict[str, list[int]]] = {name: {} for name in problem.names}
    for keeps, items in zip(nodes.values(), held, strict=True):
        for title, chunk in map(problem.label, sorted(items.tolist())):
            keeps.setdefault(title, []).append(chunk)
    placement = {"version": OUTPUT_VERSION, "chunk_size": chunk_size, "nodes": nodes}
    try:
        path.write_text(json_module.dumps(placement) + "\n")
    except OSError as error:
        raise BadInput(f"--output: {path} cannot be written: {error.strerror}") from None


def _show(result: dict[str, Any]) -> None:
    table = Table("Node", box=box.SIMPLE_HEAD, show_edge=False)
    for heading in ("Chunks", "Sole", "Room used", "Lends", "Borrows"):
        table.add_column(heading, justify="right")
    for node in result["nodes"][:_SHOWN_NODES]:
        table.add_row(
            printable(node["name"]),
            f"{node['chunks']:,}",
            f"{node['sole_copies']:,}",
            _use(node["bytes"], node["capacity"], format_size),
            _use(node["lent"], node["iccb_up"], format_rate),
            _use(node["borrowed"], node["iccb_down"], format_rate),
        )
    lines = [
        f"\nByte hit ratio: {result['byte_hit_ratio']:.2%} = local {result['local']:.2%} "
        f"+ parent {result['parent']:.2%} + peer {result['peer']:.2%}",
        f"Upper bound: {result['upper_bound']:.2%}",
        f"Without sharing: {result['without_sharing']:.2%}",
        f"Chunks: {result['replicated']:,} replicated, {result['sole_copies']:,} kept once",
    ]
    if (hidden := len(result["nodes"]) - _SHOWN_NODES) > 0:
        lines.insert(0, f" and {hidden} more, which --json lists")
    optional = {
        "shared_slots": "Slots that each node shares (L): {:,}",
        "approximation_ratio": "Theorem 2: the optimal gain is at most {:.3f} times this one",
        "cost_saving": "Link cost saved: {:.2%}",
        "cost_saving_bound": "Upper bound of that: {:.2%}",
        "status": "Solver: {}",
    }
    lines += [text.format(result[k]) for k, text in optional.items() if result.get(k) is not None]
    console().print(table)
    console().print("\n".join(lines))


def _use(used: float, limit: float, format_amount: Callable[[float], str]) -> str:
    return f"{format_amount(used)} {used / limit:4.0%}" if limit else "-"
