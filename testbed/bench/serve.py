"""`coopcache bench serve`: what a hit costs coopcache, nginx and Varnish."""

from contextlib import ExitStack
from typing import Annotated

import typer

from coopcache.errors import BadInput, RunFailed
from coopcache.text.output import JsonFlag
from coopcache.text.units import format_size, parse_size
from testbed.bench import processes
from testbed.bench.report import Row, report
from testbed.bench.servers import SERVERS, Server, scratch
from testbed.bench.turns import median_ratio, middle_half
from testbed.bench.wrk import Run, fetch_once, wrk
from testbed.options import parsed, require_within
from testbed.origin.process import RunningOrigin, running_origin
from testbed.progress import progress_bar

_COLUMNS = {
    "size": "Size",
    "server": "Server",
    "requests_per_cpu_second": "Hits per CPU s|,.0f",
    "to_nginx": "To nginx|.2f",
    "to_nginx_quartiles": "Middle half|s",
    "to_tuned": "To tuned|.2f",
    "p50_ms": "p50 ms|.2f",
    "p99_ms": "p99 ms|.2f",
    "resident_mb": "Memory MB|.0f",
}


def serve(
    sizes: Annotated[str, typer.Option(help="Of the objects.")] = "4KiB,64KiB,1MiB,4MiB",
    objects: Annotated[int, typer.Option(min=1, max=100_000, help="Of each size.")] = 64,
    seconds: Annotated[int, typer.Option(min=1, max=600, help="For each run.")] = 1,
    rounds: Annotated[int, typer.Option(min=1, max=99, help="The median is shown.")] = 11,
    against: Annotated[str, typer.Option(help="The other servers.")] = "nginx,nginx-tuned,varnish",
    as_json: JsonFlag = False,
) -> None:
    """Measure hits for each second of server CPU, with each server on one core."""
    lengths = [parsed("--sizes", parse_size, size) for size in sizes.split(",")]
    for length in lengths:
        require_within("--sizes", length, 1, 2**30)
    names = list(dict.fromkeys([*filter(None, against.split(",")), "coopcache"]))
    if unknown := set(names) - set(SERVERS):
        raise BadInput(f"--against: {min(unknown)!r} is not known; use {', '.join(SERVERS)}")
    capacity = 2 * objects * sum(lengths) + 2**28
    rows: list[Row] = []
    with ExitStack() as stack:
        core = stack.enter_context(processes.server_core())
        origin = stack.enter_context(running_origin())
        servers = {
            name: stack.enter_context(
                SERVERS[name](origin.url, stack.enter_context(scratch()), capacity, core)
            )
            for name in names
        }
        show = stack.enter_context(progress_bar(log_every=10))
        for number, length in enumerate(lengths):
            show(number / len(lengths), format_size(length))
            rows += _compare(servers, origin, length, objects, seconds, rounds)
    report(f"Hits on {objects} objects of each size, 32 connections", rows, _COLUMNS, as_json)


def _compare(
    servers: dict[str, Server],
    origin: RunningOrigin,
    size: int,
    objects: int,
    seconds: int,
    rounds: int,
) -> list[Row]:
    for server in servers.values():
        fetch_once(server.url, size, [*range(objects)] * 2)
    asked = origin.stats().requests
    runs: dict[str, list[Run]] = {name: [] for name in servers}
    for number in range(rounds):
        for name, server in servers.items():
            runs[name].append(wrk(server, size, objects, seconds, seed=number))
    if origin.stats().requests != asked:
        raise RunFailed("some requests reached the origin, so these were not all hits")
    medians = {
        name: sorted(each, key=lambda run: run.cpu_us)[rounds // 2] for name, each in runs.items()
    }
    costs = {name: [run.cpu_us for run in each] for name, each in runs.items()}
    plain, tuned = costs.get("nginx"), costs.get("nginx-tuned")
    return [
        {
            "size": format_size(size),
            "server": name,
            "requests_per_cpu_second": run.requests_per_cpu_second,
            "to_nginx": plain and median_ratio(plain, costs[name]),
            "to_nginx_quartiles": plain and middle_half(plain, costs[name]),
            "to_tuned": tuned and median_ratio(tuned, costs[name]),
            "p50_ms": run.p50_ms,
            "p99_ms": run.p99_ms,
            "resident_mb": processes.resident_bytes(*servers[name].pids) / 1e6,
        }
        for name, run in medians.items()
    ]
