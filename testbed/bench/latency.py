"""`coopcache bench latency`: time to first byte of hits, with many viewers at half of peak load."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, NamedTuple

import typer
import uvloop

from coopcache.config import EdgeConfig
from coopcache.errors import RunFailed
from coopcache.model.planning import Member
from coopcache.text.output import JsonFlag
from testbed.bench import processes, servers
from testbed.bench.crowd import Crowd
from testbed.bench.report import Row, report
from testbed.bench.simulated_edges import SimulatedEdge, Viewers
from testbed.bench.wrk import fetch_once
from testbed.cluster_file import write_cluster_file
from testbed.launcher import Launcher
from testbed.origin.process import running_origin
from testbed.origin.synthetic import object_path
from testbed.progress import progress_bar

_MIB = 1024**2
_SIZES = (4 * 1024, 64 * 1024, _MIB)
_EACH = 64
_HOT = [object_path(str(number), size) for size in _SIZES for number in range(_EACH)]
_COLD_RATE = 50
_BYTES_A_CHUNK = 8
_COLUMNS = {
    "case": "Case",
    "rate": "Hits a second|,.0f",
    "p50_ms": "p50 ms|.1f",
    "p99_ms": "p99 ms|.1f",
    "p99_to_nginx": "p99 to nginx|.1f",
    "stolen": "Time stolen by the host|.1%",
}


def latency(
    viewers: Annotated[int, typer.Option(min=32, max=8000, help="Connections.")] = 1000,
    seconds: Annotated[int, typer.Option(min=2, max=120, help="For each case.")] = 10,
    plan_chunks: Annotated[int, typer.Option(min=1000, max=10**6, help="In the plan.")] = 100_000,
    as_json: JsonFlag = False,
) -> None:
    """Time hits of 4 KiB, 64 KiB and 1 MiB: alone, beside cold reads, and while a plan arrives."""
    cold = range(_EACH, _EACH + _COLD_RATE * seconds)
    with ExitStack() as stack:
        enter = stack.enter_context
        core, show = enter(processes.server_core()), enter(progress_bar(log_every=10))
        origin = enter(running_origin()).url
        nginx = enter(servers.nginx(origin, enter(servers.scratch()), 2**30, core))
        edge = {"capacity": (plan_chunks + len(cold)) * _MIB}
        file = write_cluster_file(
            enter(servers.scratch()), origin, edges=1, edge=edge, policy="pa", plan_interval="2s"
        )
        cluster = enter(Launcher(file, only=["m1", "e1"], restart=False))
        processes.pin(core, cluster.pid("e1"))
        show(0, "filling the caches")
        fetch_once(cluster.url("e1"), _MIB, cold)
        for url in (nginx.url, cluster.url("e1")):
            for size in _SIZES:
                fetch_once(url, size, [*range(_EACH)] * 2)
        show(0.2, "measuring")
        bench = _Bench(cluster, viewers, seconds)
        rows = uvloop.run(bench.run(nginx.port, cold, plan_chunks))
    title = f"{viewers:,} viewers at half of the edge's peak, timed from when each request was due"
    report(title, rows, _COLUMNS, as_json)


class _Run(NamedTuple):
    p50: float
    p99: float
    # A share of the run's time. Beyond a few percent, the p99 measures the hypervisor.
    stolen: float


class _Bench:
    def __init__(self, cluster: Launcher, viewers: int, seconds: int) -> None:
        self._cluster, self._viewers, self._seconds = cluster, viewers, seconds
        self._port = cluster.cluster.node("e1", EdgeConfig).listen.port
        self._rate = 0.0

    async def run(self, nginx_port: int, cold: range, plan_chunks: int) -> list[Row]:
        self._rate = await self._peak() / 2
        cases = {"nginx": await self._measure(nginx_port)}
        cases["coopcache"] = await self._measure(self._port)
        _drop_from_page_cache(self._cluster.folder / "e1" / "chunks")
        for size in _SIZES:
            await asyncio.to_thread(fetch_once, self._cluster.url("e1"), size, range(_EACH))
        cases[f"with {_COLD_RATE} cold reads a second"] = await self._measure(
            self._port, lambda: self._read_cold(cold)
        )
        arrival = await self._while_a_plan_arrives(plan_chunks)
        cases[f"while a plan of {plan_chunks:,} chunks arrives"] = arrival
        return [
            {
                "case": case,
                "rate": self._rate,
                "p50_ms": 1000 * run.p50,
                "p99_ms": 1000 * run.p99,
                "p99_to_nginx": run.p99 / cases["nginx"].p99,
                "stolen": run.stolen,
            }
            for case, run in cases.items()
        ]

    async def _peak(self) -> float:
        """What the edge's core would give if it were kept busy, however fast this client is."""
        crowd, pid = Crowd(), self._cluster.pid("e1")
        await crowd.connect(self._port, 64)
        before = processes.cpu_seconds(pid)
        served = len(await crowd.run(_HOT, 1e6, 3))
        crowd.close()
        return served / (processes.cpu_seconds(pid) - before)

    async def _measure(
        self, port: int, meanwhile: Callable[[], Awaitable[object]] | None = None
    ) -> _Run:
        crowd = Crowd()
        await crowd.connect(port, self._viewers)
        # A connection's first large reply waits for TCP's slow start.
        await crowd.run(_HOT, self._rate, 2)
        beside = asyncio.ensure_future(meanwhile() if meanwhile else asyncio.sleep(0))
        run = await self._timed(crowd, self._seconds)
        await beside
        crowd.close()
        return run

    async def _timed(self, crowd: Crowd, seconds: int) -> _Run:
        before = processes.stolen_seconds()
        times = await crowd.run(_HOT, self._rate, seconds)
        stolen = (processes.stolen_seconds() - before) / seconds
        return _Run(times[len(times) // 2], times[len(times) * 99 // 100], stolen)

    async def _read_cold(self, cold: range) -> None:
        crowd = Crowd()
        await crowd.connect(self._port, 32)
        paths = [object_path(str(number), _MIB) for number in cold]
        await crowd.run(paths, _COLD_RATE, self._seconds, in_order=True)
        crowd.close()

    async def _while_a_plan_arrives(self, chunks: int) -> _Run:
        """The worst second, from the report that calls for a large plan until the edge has it."""
        cluster, crowd = self._cluster, Crowd()
        await asyncio.to_thread(cluster.start, "c1")
        # The planner shares the client's core, and must not delay the client.
        for pid in processes.family(cluster.pid("c1")):
            os.setpriority(os.PRIO_PROCESS, pid, 19)
        reporter = SimulatedEdge(Member("reporter", 0, 0, 0), cluster.cluster)
        listening = asyncio.create_task(reporter.listen())
        await crowd.connect(self._port, self._viewers)
        await crowd.run(_HOT, self._rate, 2)
        await reporter.report(Viewers(2 * chunks, 20 * chunks, 2), iter([time.monotonic()]))
        journal, seconds = cluster.folder / "e1" / "plan.journal", []
        while not journal.exists() or journal.stat().st_size < 0.9 * _BYTES_A_CHUNK * chunks:
            seconds.append(await self._timed(crowd, 1))
            if len(seconds) > 120:
                raise RunFailed("the plan did not arrive")
        crowd.close()
        listening.cancel()
        await asyncio.wait([listening])
        return max(seconds, key=lambda run: run.p99)


def _drop_from_page_cache(folder: Path) -> None:
    os.sync()
    for path in folder.glob("*/*"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
