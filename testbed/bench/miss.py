"""`coopcache bench miss`: what a miss costs beside nginx, and a borrowed chunk beside a miss."""

import itertools
import statistics
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Annotated

import typer

from coopcache.errors import RunFailed
from coopcache.output import JsonFlag
from testbed.bench import processes, servers
from testbed.bench.report import Row, report
from testbed.bench.wrk import fetch_once
from testbed.cluster_file import write_cluster_file
from testbed.launcher import Launcher
from testbed.origin.process import running_origin
from testbed.progress import progress_bar

_SIZE = 1024**2
_NGINX, _TUNED, _LONE = "nginx, miss", "nginx-tuned, miss", "coopcache alone, miss"
_MISS, _BORROW = "coopcache in a cluster, miss", "coopcache, borrow (both edges)"
# Lets late work be counted: the last writes, and nginx's cache manager, which wakes at leisure.
_SETTLE = 0.3
_COLUMNS = {
    "case": "Case",
    "cpu_us": "CPU us|,.0f",
    "to_nginx": "Speed to nginx|.2f",
    "to_tuned": "To tuned|.2f",
    "to_miss": "Cost to a cluster's miss|.2f",
}


def miss(
    objects: Annotated[int, typer.Option(min=50, max=20_000, help="For each round.")] = 500,
    rounds: Annotated[int, typer.Option(min=1, max=99, help="The median is shown.")] = 5,
    as_json: JsonFlag = False,
) -> None:
    """Measure server CPU for 1 MiB objects that are fetched, stored and served, in a full store."""
    capacity = objects * _SIZE * 11 // 10
    batches = (range(start, start + objects) for start in itertools.count(0, objects))
    costs: dict[str, list[float]] = {case: [] for case in (_NGINX, _TUNED, _LONE, _MISS, _BORROW)}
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
        for number in range(1 + rounds):
            show(number / (1 + rounds), "fetching")
            batch, borrowed = next(batches), cluster.admin("e2")["borrowed"]
            for case, server in alone.items():
                costs[case].append(_cost(server.url, batch, *server.pids))
            costs[_MISS].append(_cost(cluster.url("e1"), batch, lender))
            costs[_BORROW].append(_cost(cluster.url("e2"), batch, lender, borrower))
            if cluster.admin("e2")["borrowed"] - borrowed < 0.98 * objects * _SIZE:
                raise RunFailed("the chunks were not all borrowed; is the machine busy?")
    # The first round only fills the stores.
    median = {case: statistics.median(each[1:]) for case, each in costs.items()}
    rows: list[Row] = [
        {
            "case": case,
            "cpu_us": cost,
            "to_nginx": median[_NGINX] / cost if case != _BORROW else None,
            "to_tuned": median[_TUNED] / cost if case != _BORROW else None,
            "to_miss": cost / median[_MISS] if case == _BORROW else None,
        }
        for case, cost in median.items()
    ]
    report("Server CPU for each 1 MiB object, 8 connections", rows, _COLUMNS, as_json)


def _cost(url: str, batch: Sequence[int], *pids: int) -> float:
    before = processes.cpu_seconds(*pids)
    fetch_once(url, _SIZE, batch)
    time.sleep(_SETTLE)
    return 1e6 * (processes.cpu_seconds(*pids) - before) / len(batch)
