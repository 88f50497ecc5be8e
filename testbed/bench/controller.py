"""`coopcache bench controller`: one real controller and Redis, under many simulated edges."""

import asyncio
import os
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, get_args

import grpc
import numpy as np
import typer
import uvloop
from rich import box
from rich.table import Table

from coopcache.config import PolicyName
from coopcache.errors import BadInput, RunFailed
from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import Member
from coopcache.process.children import Children, stop_all
from coopcache.process.daemon import Background
from coopcache.rpc.controllers import Controllers
from coopcache.text.output import JsonFlag, console, print_json
from coopcache.text.units import parse_size
from testbed.bench.simulated_edges import CHUNK, SimulatedEdge, Viewers
from testbed.cluster_file import write_cluster_file
from testbed.launcher import Launcher
from testbed.options import parsed, require_within
from testbed.ports import free_ports

_REPORT_EVERY = 2.0
_PLAN_INTERVAL = 10.0
_SLOWEST_PURGE = 2.0
_RULE = (
    "It keeps up if no stream breaks, every report is counted, no edge waits over "
    f"{1.5 * _PLAN_INTERVAL:g} s for its next plan (the interval is {_PLAN_INTERVAL:g} s), and "
    f"every purge is confirmed by all edges within {_SLOWEST_PURGE:g} s."
)


@dataclass(frozen=True)
class Load:
    members: list[Member]
    viewers: Viewers
    seconds: float


@dataclass(frozen=True)
class Measurement:
    policy: str
    keeps_up: bool
    reports_sent: int
    reports_counted: int
    broken_streams: int
    longest_plan_wait_s: float
    last_plan_compute_s: float
    slowest_purge_s: float
    controller_cores: float
    times_bare_grpc: float
    planner_cores: float
    controller_mb: float
    planner_mb: float
    in_kb_per_s_per_edge: float
    out_kb_per_s_per_edge: float


def controller(
    edges: Annotated[int, typer.Option(min=1, max=900, help="Simulated edges.")] = 200,
    requests: Annotated[
        int, typer.Option(min=1, max=100_000, help="In each report; 500 is about 2 Gbit/s.")
    ] = 500,
    chunks: Annotated[int, typer.Option(min=100, max=10**7, help="In the catalogue.")] = 1_000_000,
    capacity: Annotated[str, typer.Option(metavar="SIZE", help="Of each edge.")] = "2GiB",
    policy: Annotated[str, typer.Option(help="One or more, with commas.")] = "adaptive,pa",
    seconds: Annotated[float, typer.Option(help="How long each policy runs.")] = 32.0,
    as_json: JsonFlag = False,
) -> None:
    """Measure whether one controller keeps up, and its CPU beside a bare gRPC server's."""
    require_within("--seconds", seconds, 4, 3600)
    policies = [name.strip() for name in policy.split(",")]
    if unknown := set(policies) - set(get_args(PolicyName)):
        raise BadInput(
            f"--policy: {min(unknown)!r} is not one of {', '.join(get_args(PolicyName))}"
        )
    if not Path("/proc/self/stat").exists():
        raise RunFailed("this benchmark reads CPU time from /proc; run it on Linux")
    room = parsed("--capacity", parse_size, capacity)
    require_within("--capacity", room, CHUNK, 2**50)
    iccb = requests * CHUNK / _REPORT_EVERY / 4
    members = [Member(f"e{n + 1}", room, iccb, iccb, None, "127.0.0.1:9") for n in range(edges)]
    load = Load(members, Viewers(chunks, requests, _REPORT_EVERY), seconds)
    with tempfile.TemporaryDirectory() as scratch:
        floor = _floor(Path(scratch), load)
        rows = [_measure(Path(scratch, str(n)), p, load, floor) for n, p in enumerate(policies)]
    if as_json:
        results = list(map(asdict, rows))
        print_json({"edges": edges, "rule": _RULE, "bare_grpc_cores": floor, "rows": results})
        return
    table = Table(title=f"{edges} edges, {requests} requests a report", box=box.SIMPLE_HEAD)
    table.add_column("")
    for row in rows:
        table.add_column(row.policy, justify="right")
    for field in list(asdict(rows[0]))[1:]:
        table.add_row(field.replace("_", " "), *(_cell(getattr(row, field)) for row in rows))
    console().print(table)
    console().print(_RULE)


def _cell(value: float) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    return f"{value:,.0f}" if isinstance(value, int) or value >= 100 else f"{value:.2f}"


@asynccontextmanager
async def _attached(load: Load, target: str) -> AsyncIterator[list[SimulatedEdge]]:
    edges, tasks = [SimulatedEdge(member, target) for member in load.members], Background()
    for edge in edges:
        tasks.spawn(edge.listen())
    try:
        yield edges
    finally:
        await tasks.close()
        await asyncio.gather(*(edge.close() for edge in edges))


async def _report(edges: list[SimulatedEdge], viewers: Viewers, seconds: float) -> None:
    start = time.monotonic()
    offsets = np.linspace(0, _REPORT_EVERY, len(edges), endpoint=False)
    times = [iter((start + np.arange(at, seconds, _REPORT_EVERY)).tolist()) for at in offsets]
    await asyncio.gather(*(e.report(viewers, due) for e, due in zip(edges, times, strict=True)))


def _floor(folder: Path, load: Load) -> float:
    """The cores that merely receiving the reports takes."""
    target = f"127.0.0.1:{free_ports(1)[0]}"

    async def run(pid: int) -> float:
        async with _attached(load, target) as edges:
            await asyncio.wait_for(_report(edges, load.viewers, _REPORT_EVERY), 60)
            before, started = _usage(pid)[0], time.monotonic()
            await _report(edges, load.viewers, min(load.seconds, 3 * _REPORT_EVERY))
            return (_usage(pid)[0] - before) / (time.monotonic() - started)

    with closing(Children()) as children:
        command = [sys.executable, "-m", "testbed.bench.simulated_edges", target]
        sink = children.spawn(command, folder / "sink.log")
        try:
            return uvloop.run(run(sink.pid))
        finally:
            stop_all([sink])


def _measure(folder: Path, policy: str, load: Load, floor: float) -> Measurement:
    file = write_cluster_file(
        folder, "http://127.0.0.1:9", edges=1, mapping_servers=0, policy=policy
    )
    with Launcher(file, only=["c1"], restart=False) as launcher:
        return uvloop.run(_drive(launcher, load, floor))


async def _drive(launcher: Launcher, load: Load, floor: float) -> Measurement:
    pid = launcher.pid("c1")
    async with _attached(load, str(launcher.cluster.controllers[0].rpc)) as edges:
        before, started = _usage(pid)[0], time.monotonic()
        purging = asyncio.create_task(_slowest_purge(launcher, started + load.seconds))
        await _report(edges, load.viewers, load.seconds)
        ended = time.monotonic()
        (cpu, memory), planner = _usage(pid), _planner_usage(pid)
        purge, _ = await asyncio.gather(purging, asyncio.sleep(_REPORT_EVERY))
        metrics = await asyncio.to_thread(launcher.metrics, "c1")
        sent, broken = sum(edge.reports for edge in edges), sum(edge.broken for edge in edges)
    counted = int(metrics("coopcache_controller_reports_total", outcome="counted"))
    arrivals = ([started, *edge.plans_at, ended] for edge in edges)
    wait = max(later - earlier for each in arrivals for earlier, later in pairwise(each))
    elapsed = ended - started
    cores = (cpu - before) / elapsed
    in_time = wait <= 1.5 * _PLAN_INTERVAL and purge <= _SLOWEST_PURGE
    traffic = (
        metrics("coopcache_controller_control_bytes_total", direction=d) for d in ("in", "out")
    )
    incoming, outgoing = (total / 1000 / elapsed / len(edges) for total in traffic)
    return Measurement(
        launcher.cluster.settings.policy,
        in_time and not broken and counted == sent,
        sent,
        counted,
        broken,
        wait,
        metrics("coopcache_controller_plan_compute_seconds"),
        purge,
        cores,
        cores / max(floor, 0.001),
        planner[0] / elapsed,
        memory,
        planner[1],
        incoming,
        outgoing,
    )


async def _slowest_purge(launcher: Launcher, until: float) -> float:
    """Purges every few seconds. One that fails counts as taking a minute."""
    controllers = Controllers(launcher.cluster.controllers, launcher.trust)
    slowest, leader = 0.0, await controllers.leader()
    while leader and time.monotonic() + 3 < until:
        await asyncio.sleep(3)
        started, confirmed = time.monotonic(), False
        with suppress(grpc.aio.AioRpcError):
            result = await leader.stub.Purge(pb.PurgeEntry(path="/withdrawn"), timeout=60)
            confirmed = not result.late and not result.absent
        slowest = max(slowest, time.monotonic() - started if confirmed else 60)
    await controllers.close()
    return slowest if leader else 60


def _stat(pid: int) -> list[str]:
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def _usage(pid: int) -> tuple[float, float]:
    """CPU seconds and resident megabytes."""
    fields = _stat(pid)
    seconds = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return seconds, int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def _planner_usage(parent: int) -> tuple[float, float]:
    cpu = memory = 0.0
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with suppress(OSError):
            if int(_stat(pid)[1]) == parent:
                seconds, megabytes = _usage(pid)
                cpu, memory = cpu + seconds, memory + megabytes
    return cpu, memory
