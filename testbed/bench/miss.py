"""`coopcache bench miss`: what a miss costs beside nginx, and a borrowed chunk beside a miss."""

import itertools
import statistics
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Annotated

import typer

from coopcache.errors import RunFailed
from coopcache.text.output import JsonFlag
from testbed.bench import processes, servers
from testbed.bench.report import Row, report
from testbed.bench.turns import median_ratio, middle_half
from testbed.bench.wrk import fetch_once
from testbed.cluster_file import write_cluster_file
from testbed.launcher import Launcher
from testbed.origin.process import running_origin
from testbed.progress import progress_bar

_SIZE = 1024**2
_NGINX, _TUNED, _LONE = "nginx, miss", "nginx-tuned, miss", "coopcache alone, miss"
_MISS, _BORROW = "coopcache in a cluster, miss", "coopcache, borrow (both edges)"
_ROUNDS_STORED = 4
# Lets the last writes be counted.
_SETTLE = 0.05
_COLUMNS = {
    "case": "Case",
    "cpu_us": "CPU us|,.0f",
    "evicting_us": "Of it, by a manager|,.0f",
    "to_nginx": "Speed to nginx|.2f",
    "to_nginx_quartiles": "Middle half|s",
    "to_tuned": "To tuned|.2f",
    "to_miss": "Cost to a cluster's miss|.2f",
}


def miss(
    objects: Annotated[int, typer.Option(min=50, max=20_000, help="For each round.")] = 100,
    rounds: Annotated[int, typer.Option(min=1, max=99, help="The median is shown.")] = 40,
    as_json: JsonFlag = False,
) -> None:
    """Measure server CPU for 1 MiB objects that are fetched, stored and served, in a full store."""
    capacity = _ROUNDS_STORED * objects * _SIZE
    batches = (range(start, start + objects) for start in itertools.count(0, objects))
    with ExitStack() as stack:
        enter = stack.enter_context
        core, show = enter(processes.server_core()), enter(progress_bar(log_every=10))
        origin = enter(running_origin()).url
        alone = {
            case: enter(servers.SERVERS[name](origin, enter(servers.scratch()), capacity, core))
            for case, name in ((_NGINX, "nginx"), (_TUNED, "nginx-tuned"), (_LONE, "coopcache"))
        }
        edge = {"capacity": capacity, "iccb_up": "100GiB/s", "iccb_down": "100GiB/s"}
        file = write_cluster_file(enter(servers.scratch()), origin, controllers=0, edge=edge)
        cluster = enter(Launcher(file, restart=False))
        lender, borrower = cluster.pid("e1"), cluster.pid("e2")
        processes.pin(core, lender, borrower)
        managers = {case: _cache_managers(server) for case, server in alone.items()}
        cases = {
            case: (server.url, [pid for pid in server.pids if pid not in managers[case]])
            for case, server in alone.items()
        }
        cases[_MISS] = cluster.url("e1"), [lender]
        cases[_BORROW] = cluster.url("e2"), [lender, borrower]
        costs: dict[str, list[float]] = {case: [] for case in cases}
        for number in range(_ROUNDS_STORED + rounds):
            show(number / (_ROUNDS_STORED + rounds), "fetching")
            batch = next(batches)
            for case, (url, pids) in cases.items():
                costs[case].append(_cost(url, batch, pids))
        # A pause of the machine rightly sends a few loans to the origin, and moves no median.
        if (totals := cluster.admin("e2"))["borrowed"] < 0.98 * batch.stop * _SIZE:
            why = totals["not_borrowed"].items()
            named = ", ".join(f"{size // _SIZE} {cause}" for cause, size in why if size)
            raise RunFailed(f"not all chunks were borrowed ({named}); is the machine busy?")
        # An edge evicts as it stores. nginx does so seconds later, so that is spread over the run.
        evicting = {
            case: 1e6 * processes.cpu_seconds(*pids) / (rounds * objects)
            for case, pids in managers.items()
            if pids
        }
    # The first rounds only fill the stores.
    costs = {
        case: [cost + evicting.get(case, 0) for cost in each[_ROUNDS_STORED:]]
        for case, each in costs.items()
    }
    rows = [_row(case, costs, evicting.get(case)) for case in costs]
    report("Server CPU for each 1 MiB object, 8 connections", rows, _COLUMNS, as_json)


def _cache_managers(server: servers.Server) -> list[int]:
    return [pid for pid in server.pids if "cache manager" in processes.title(pid)]


def _cost(url: str, batch: Sequence[int], pids: Sequence[int]) -> float:
    before = processes.cpu_seconds(*pids)
    fetch_once(url, _SIZE, batch)
    time.sleep(_SETTLE)
    return 1e6 * (processes.cpu_seconds(*pids) - before) / len(batch)


def _row(case: str, costs: dict[str, list[float]], evicting: float | None) -> Row:
    own, is_miss = costs[case], case != _BORROW
    return {
        "case": case,
        "cpu_us": statistics.median(own),
        "evicting_us": evicting,
        "to_nginx": median_ratio(costs[_NGINX], own) if is_miss else None,
        "to_nginx_quartiles": middle_half(costs[_NGINX], own) if is_miss else None,
        "to_tuned": median_ratio(costs[_TUNED], own) if is_miss else None,
        "to_miss": None if is_miss else median_ratio(own, costs[_MISS]),
    }
