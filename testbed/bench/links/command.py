"""Runs the chosen cases, and prints a table for each."""

from typing import Annotated

import typer

from coopcache.errors import BadInput
from coopcache.text.output import JsonFlag, print_json
from testbed.bench import processes
from testbed.bench.links.cases import CASES
from testbed.bench.links.run import run_case
from testbed.bench.links.trial import Figures
from testbed.bench.report import report
from testbed.links.namespaces import Tcp
from testbed.options import require_within

_CONGESTION = ("cubic", "bbr", "reno")
_COLUMNS = {
    "system": "System",
    "requests": "Asked|d",
    "median_seconds": "Median s|.2f",
    "times_direct": "x direct|.2f",
    "most_added_seconds": "Most added s|+.2f",
    "origin_mib": "Origin MiB|.1f",
    "kept_off_origin": "Kept off origin|.0%",
    "kept_off_origin_before": "Before the drop|.0%",
    "peer_link_use": "Peer link used|.0%",
    "still_fetching": "Still fetching after 3 s|",
    "first_plan_seconds": "First plan after s|.1f",
    "purge_seconds": "Purged after s|.1f",
}


def links(
    case: Annotated[
        str | None,
        typer.Option(help=f"Names, or their beginnings, with commas: {', '.join(CASES)}."),
    ] = None,
    real_tcp: Annotated[
        bool, typer.Option("--real-tcp", help="Use network namespaces in place of the relay.")
    ] = False,
    congestion: Annotated[
        str | None, typer.Option(help="With --real-tcp: cubic (the default), bbr or reno.")
    ] = None,
    loss: Annotated[
        float | None, typer.Option(help="With --real-tcp: the share of packets lost, as 0.001.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Time and bytes over slow and distant links, beside a direct fetch and nginx."""
    names, tcp = chosen(case), _tcp(real_tcp, congestion, loss)
    processes.require_linux()
    processes.program("nginx", "nginx")
    over = f"over real TCP ({tcp.congestion}, loss {tcp.loss:g})" if tcp else "through the relay"
    everything: list[Figures] = []
    for name in names:
        rows = run_case(name, tcp)
        everything += ({"case": name, "links": str(CASES[name].links), **row} for row in rows)
        if not as_json:
            print(f"{name}: {CASES[name].summary}\nLinks {over}: {CASES[name].links}", flush=True)
            shown = {key: spec for key, spec in _COLUMNS.items() if key in rows[-1]}
            report("", rows, shown, as_json=False)
            if None in rows[-1].values():
                print("A dash means that it did not happen in the time allowed.\n")
    if as_json:
        print_json({"title": f"Slow and distant links, {over}", "rows": everything})


def _tcp(real: bool, congestion: str | None, loss: float | None) -> Tcp | None:
    if not real:
        if congestion is not None or loss is not None:
            raise BadInput("--congestion and --loss need --real-tcp: the relay has neither")
        return None
    if congestion not in (None, *_CONGESTION):
        raise BadInput(f"--congestion: {congestion!r} is not one of {', '.join(_CONGESTION)}")
    require_within("--loss", loss, 0, 0.1)
    return Tcp(congestion or _CONGESTION[0], loss or 0.0)


def chosen(text: str | None) -> list[str]:
    beginnings = [word.strip().lower() for word in (text or "").split(",") if word.strip()]
    for beginning in beginnings:
        if not any(name.startswith(beginning) for name in CASES):
            raise BadInput(f"--case: {beginning!r} is not one of {', '.join(CASES)}")
    whole = set(beginnings) & set(CASES)
    parts = tuple(set(beginnings) - whole)
    return [name for name in CASES if not beginnings or name in whole or name.startswith(parts)]
