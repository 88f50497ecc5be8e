"""Runs the chosen cases, and prints a table for each."""

from contextlib import ExitStack
from typing import Annotated

import typer

from coopcache.errors import BadInput
from coopcache.text.output import JsonFlag, print_json
from testbed.bench import processes
from testbed.bench.links.cases import CASES, Case
from testbed.bench.links.trial import Figures, Trial
from testbed.bench.report import report
from testbed.bench.servers import scratch
from testbed.links.site import OpenSite, relayed_site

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
    as_json: JsonFlag = False,
) -> None:
    """Time and bytes over slow and distant links, beside a direct fetch and nginx."""
    names = chosen(case)
    processes.require_linux()
    processes.program("nginx", "nginx")
    everything: list[Figures] = []
    for name in names:
        rows = _run(CASES[name], relayed_site)
        everything += ({"case": name, "links": str(CASES[name].links), **row} for row in rows)
        if not as_json:
            print(f"{name}: {CASES[name].summary}\nLinks: {CASES[name].links}", flush=True)
            shown = {key: spec for key, spec in _COLUMNS.items() if key in rows[-1]}
            report("", rows, shown, as_json=False)
    if as_json:
        print_json({"title": "Slow and distant links", "rows": everything})


def chosen(text: str | None) -> list[str]:
    beginnings = [word.strip().lower() for word in (text or "").split(",") if word.strip()]
    for beginning in beginnings:
        if not any(name.startswith(beginning) for name in CASES):
            raise BadInput(f"--case: {beginning!r} is not one of {', '.join(CASES)}")
    whole = set(beginnings) & set(CASES)
    parts = tuple(set(beginnings) - whole)
    return [name for name in CASES if not beginnings or name in whole or name.startswith(parts)]


def _run(case: Case, open_site: OpenSite) -> list[Figures]:
    with scratch() as folder, ExitStack() as stack:
        site = stack.enter_context(open_site(folder, case.links, case.cluster))
        return case.run(Trial(site, case.links, folder, stack))
