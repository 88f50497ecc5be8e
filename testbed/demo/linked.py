"""Players behind real-world links, with coopcache, with nginx and with no cache."""

import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from coopcache.errors import RunFailed
from coopcache.text.output import console, print_json
from coopcache.text.units import format_rate
from testbed.bench import processes
from testbed.bench.report import report
from testbed.contest import systems
from testbed.contest.contest import Contest
from testbed.contest.demand import SEGMENTS_A_CLIP, Demand
from testbed.contest.felt import print_felt
from testbed.demo.traffic import status_page
from testbed.links import LinkSet
from testbed.origin.process import running_origin
from testbed.progress import progress_bar
from testbed.workloads import Workload

_EDGES, _CLIPS, _SEGMENT, _SLOTS = 5, 400, 512 * 1024, 32
_RATE, _ICCB_SHARE = 7.5, 0.4
_COLUMNS = {
    "system": "System",
    "byte_hit_ratio": "Kept off the origin|.1%",
    "kept_in_time": "In time|.1%",
    "origin_mib": "Origin MiB|,.0f",
    "inter_cache_mib": "Between caches MiB|,.0f",
}


def compare_across(
    folder: Path,
    links: LinkSet,
    seconds: float,
    seed: int,
    stop: threading.Event,
    *,
    thin_peers: bool,
    keep: bool,
    as_json: bool,
) -> None:
    views = round(seconds * _RATE)
    workload = Workload(
        "steady", views, _EDGES, _CLIPS, 0.8, 2, size=_SEGMENT, rate=_RATE, seed=seed
    )
    demand = Demand.clips(workload, links.origin)
    with ExitStack() as running:
        with progress_bar(log_every=5) as show:
            show(0, "starting the origin and the cluster")
            origin = running.enter_context(running_origin())
            contest = Contest(demand, _SLOTS, _SEGMENT, _ICCB_SHARE, links, origin, show, stop)
            if thin_peers:
                contest.links = links.with_peer_rate(contest.iccb)
            cluster = running.enter_context(contest.cluster(folder, "adaptive"))
            page = status_page(cluster)
            print(f"Status page, while the demo runs: {page}", file=sys.stderr, flush=True)
            rows = [contest.coopcache(cluster), *contest.rivals(_has_nginx())]
        result = {
            "version": 1,
            "edges": _EDGES,
            "links": str(contest.links),
            "iccb_bytes_per_second": contest.iccb,
            "systems": rows,
            "status_page": page,
        }
        print_json(result) if as_json else _print(result)
        sys.stdout.flush()
        contest.show = lambda *_: None
        while keep and not stop.is_set():
            # Once the result is out, a stop is the normal end, and the user may kill an edge.
            with suppress(RunFailed):
                contest.watch(systems.coopcache(cluster), demand.warm_up, "")


def _has_nginx() -> bool:
    try:
        return bool(processes.program("nginx", "nginx"))
    except RunFailed:
        print("nginx is not installed, so it is left out.", file=sys.stderr)
        return False


def _print(result: dict[str, Any]) -> None:
    out = console()
    out.print(
        f"{_EDGES} sites, each with room for {_SLOTS / SEGMENTS_A_CLIP / _CLIPS:.0%} of the "
        f"catalogue and {format_rate(result['iccb_bytes_per_second'])} of inter-cache bandwidth "
        f"(ICCB), which only coopcache keeps to. Links: {result['links']}.",
        width=min(out.width, 80),
    )
    report("", result["systems"], _COLUMNS, as_json=False)
    print_felt(result["systems"])
