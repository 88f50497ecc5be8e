"""`coopcache bench controller`: one real controller and Redis, under many simulated edges."""

import asyncio
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, get_args

import grpc
import numpy as np
import typer
import uvloop
from numpy.typing import NDArray
from rich import box
from rich.table import Table

from coopcache.config import PolicyName, load_cluster
from coopcache.errors import BadInput
from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import Member
from coopcache.process.children import Children, stop_all
from coopcache.process.daemon import Background, allow_most_files
from coopcache.rpc.controllers import Controllers
from coopcache.text.output import JsonFlag, console, print_json
from coopcache.text.units import parse_size
from testbed.bench.processes import (
    cpu_seconds,
    family,
    loopback_bytes,
    pin,
    resident_bytes,
    server_core,
)
from testbed.bench.simulated_edges import CHUNK, Fleet, Viewers
from testbed.cluster_file import write_cluster_file
from testbed.launcher import Launcher
from testbed.options import parsed, require_within

_REPORT_EVERY = 2.0
_PLAN_INTERVAL = 10.0
_SLOWEST_PURGE = 2.0
_SLOWEST_RECONNECTION = 5.0
_ROSTER_SETTLES = 1.0
_FAILED = 60.0
"""The seconds that a purge counts as if it fails."""
_NO_ORIGIN = "http://127.0.0.1:9"
_RULE = (
    "It keeps up if no stream breaks, every report is counted, no edge waits over "
    f"{1.5 * _PLAN_INTERVAL:g} s for its next plan (the interval is {_PLAN_INTERVAL:g} s), and "
    f"every purge is confirmed by all edges within {_SLOWEST_PURGE:g} s, or reaches them "
    f"within {_SLOWEST_RECONNECTION:g} s while they all reconnect."
)


@dataclass(frozen=True)
class Load:
    members: list[Member]
    viewers: Viewers
    seconds: float
    core: int
    """For the controller and its planner together."""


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
    wire_kb_per_s_per_edge: float
    """Both ways, with pings, acknowledgements and headers."""
    all_joined_s: float
    joining_kb_per_edge: float
    all_reconnected_s: float
    purge_while_reconnecting_s: float


def controller(
    edges: Annotated[int, typer.Option(min=1, max=5000, help="Simulated edges.")] = 200,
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
    room = parsed("--capacity", parse_size, capacity)
    require_within("--capacity", room, CHUNK, 2**50)
    iccb = requests * CHUNK / _REPORT_EVERY / 4
    members = [Member(f"e{n + 1}", room, iccb, iccb, None, "127.0.0.1:9") for n in range(edges)]
    allow_most_files()
    with server_core() as core, tempfile.TemporaryDirectory() as scratch:
        load = Load(members, Viewers(chunks, requests, _REPORT_EVERY), seconds, core)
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


def _floor(folder: Path, load: Load) -> float:
    """The cores that merely receiving the reports takes."""
    cluster = load_cluster(write_cluster_file(folder, _NO_ORIGIN, edges=1, mapping_servers=0))

    async def run(pid: int) -> float:
        async with Fleet(load.members, cluster, load.viewers) as fleet:
            await fleet.connect()
            before, started = cpu_seconds(pid), time.monotonic()
            await fleet.report(min(load.seconds, 3 * _REPORT_EVERY))
            return (cpu_seconds(pid) - before) / (time.monotonic() - started)

    with closing(Children()) as children:
        target = str(cluster.controllers[0].rpc)
        command = [sys.executable, "-m", "testbed.bench.simulated_edges", target]
        sink = children.spawn(command, folder / "sink.log")
        try:
            pin(load.core, sink.pid)
            return uvloop.run(run(sink.pid))
        finally:
            stop_all([sink])


def _measure(folder: Path, policy: str, load: Load, floor: float) -> Measurement:
    file = write_cluster_file(folder, _NO_ORIGIN, edges=1, mapping_servers=0, policy=policy)
    with Launcher(file, only=["c1"], restart=False) as launcher:
        pin(load.core, *family(launcher.pid("c1")))
        return uvloop.run(_drive(launcher, load, floor))


async def _drive(launcher: Launcher, load: Load, floor: float) -> Measurement:
    pid, count = launcher.pid("c1"), len(load.members)

    async def kilobytes_an_edge() -> NDArray[np.float64]:
        metrics = await asyncio.to_thread(launcher.metrics, "c1")
        name = "coopcache_controller_control_bytes_total"
        return np.array([metrics(name, direction=way) / 1000 / count for way in ("in", "out")])

    async with Fleet(load.members, launcher.cluster, load.viewers) as fleet:
        joining = await fleet.connect()
        await asyncio.sleep(_ROSTER_SETTLES)
        joined = await kilobytes_an_edge()
        before, started = (cpu_seconds(pid), cpu_seconds(*family(pid)[1:])), time.monotonic()
        on_the_wire = loopback_bytes()
        purging = asyncio.create_task(_slowest_purge(launcher, started + load.seconds))
        await fleet.report(load.seconds)
        ended, planner = time.monotonic(), family(pid)[1:]
        elapsed, on_the_wire = ended - started, loopback_bytes() - on_the_wire
        cores = (cpu_seconds(pid) - before[0]) / elapsed
        planner_cores = (cpu_seconds(*planner) - before[1]) / elapsed
        memory = resident_bytes(pid) / 1e6, resident_bytes(*planner) / 1e6
        incoming, outgoing = (await kilobytes_an_edge() - joined) / elapsed
        purge, _ = await asyncio.gather(purging, asyncio.sleep(_REPORT_EVERY))
        metrics = await asyncio.to_thread(launcher.metrics, "c1")
        sent = sum(edge.reports for edge in fleet.edges)
        arrivals = ([started, *edge.plans_at, ended] for edge in fleet.edges)
        wait = max(later - earlier for each in arrivals for earlier, later in pairwise(each))
        await asyncio.to_thread(load.viewers.prepare, 3 * count)
        reconnecting, late_purge = await _reconnect_and_purge(launcher, fleet)
        broken = sum(edge.broken for edge in fleet.edges)
    counted = int(metrics("coopcache_controller_reports_total", outcome="counted"))
    in_time = wait <= 1.5 * _PLAN_INTERVAL and purge <= _SLOWEST_PURGE
    return Measurement(
        launcher.cluster.settings.policy,
        in_time and late_purge <= _SLOWEST_RECONNECTION and not broken and counted == sent,
        sent,
        counted,
        broken,
        wait,
        metrics("coopcache_controller_plan_compute_seconds"),
        purge,
        cores,
        cores / max(floor, 0.001),
        planner_cores,
        *memory,
        float(incoming),
        float(outgoing),
        on_the_wire / 1000 / count / elapsed,
        joining,
        float(joined.sum()),
        reconnecting,
        late_purge,
    )


async def _reconnect_and_purge(launcher: Launcher, fleet: Fleet) -> tuple[float, float]:
    """The seconds until all edges are back, and until all have a purge ordered as they return."""
    await fleet.disconnect()
    earlier, started = max(edge.hello.purge_position for edge in fleet.edges), time.monotonic()
    others = Background()
    others.spawn(_purge(launcher))
    others.spawn(fleet.report(_FAILED))
    reconnecting = await fleet.connect()
    while time.monotonic() - started < _FAILED and any(
        edge.hello.purge_position <= earlier for edge in fleet.edges
    ):
        await asyncio.sleep(0.01)
    reached = time.monotonic() - started
    await others.close()
    return reconnecting, reached


async def _slowest_purge(launcher: Launcher, until: float) -> float:
    slowest = 0.0
    while time.monotonic() + 3 < until:
        await asyncio.sleep(3)
        slowest = max(slowest, await _purge(launcher))
    return slowest


async def _purge(launcher: Launcher) -> float:
    """The seconds until every edge had confirmed it."""
    controllers = Controllers(launcher.cluster.controllers, launcher.trust)
    started = time.monotonic()
    try:
        if leader := await controllers.leader():
            result = await leader.stub.Purge(pb.PurgeEntry(path="/withdrawn"), timeout=_FAILED)
            if not result.late and not result.absent:
                return time.monotonic() - started
    except grpc.aio.AioRpcError:
        pass
    finally:
        await controllers.close()
    return _FAILED
