"""`coopcache bench mapping`: one real shard, asked through the edge's own client."""

import asyncio
import random
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

import typer
import uvloop
from rich import box
from rich.table import Table

from coopcache.config import MappingServerConfig
from coopcache.errors import BadInput, RunFailed
from coopcache.generated import mapping_pb2 as pb
from coopcache.generated.mapping_pb2_grpc import MappingStub
from coopcache.ids import ChunkId, chunk_id
from coopcache.model.locations import Location
from coopcache.model.planning import Member
from coopcache.process.daemon import Background
from coopcache.rpc import transport
from coopcache.rpc.mapping_wire import unpack_locations
from coopcache.text.output import JsonFlag, console, print_json
from edge_node.control.mapping_client import MappingClient
from testbed.cluster_file import write_cluster_file
from testbed.launcher import Launcher

_HOLDERS = 3
_BATCHES = (1, 16, 256)
_NOTICE_TRIALS = 200
_Locate = Callable[[ChunkId], Awaitable[Location | None]]


@dataclass(frozen=True)
class Measurement:
    way: str
    batch: int
    lookups_per_second: float
    shard_cpu_us: float
    edge_cpu_us: float
    round_trip_ms: float


def mapping(
    entries: Annotated[
        int, typer.Option(min=1, max=1_000_000, help="Chunks in the table, each on three edges.")
    ] = 100_000,
    seconds: Annotated[float, typer.Option(help="How long each row runs.")] = 5.0,
    as_json: JsonFlag = False,
) -> None:
    """Measure lookups on one shard, beside one gRPC call for each lookup."""
    if not 0.1 <= seconds <= 600:
        raise BadInput(f"--seconds: {seconds} is out of range; give 0.1 to 600")
    # A long deadline makes a busy machine show as slow, rather than as failed lookups.
    # Saving to Redis takes a small part of a shard's time, but would all fall on one row.
    tables = {"mapping": {"lookup_timeout": "30s", "edge_timeout": "60s", "save_interval": "1h"}}
    with tempfile.TemporaryDirectory() as folder:
        file = write_cluster_file(Path(folder), "http://127.0.0.1:9", controllers=0, tables=tables)
        with Launcher(file, only=["m1"], restart=False) as launcher:
            rows, notice_ms = uvloop.run(_Bench(launcher, entries, seconds).run())
    if as_json:
        print_json(
            {"entries": entries, "rows": list(map(asdict, rows)), "borrowable_after_ms": notice_ms}
        )
    else:
        console().print(_table(rows, entries))
        console().print(
            f"A stored chunk is found by another edge after {notice_ms:.1f} ms (median)."
        )


class _Bench:
    def __init__(self, launcher: Launcher, entries: int, seconds: float) -> None:
        self._launcher = launcher
        self._seconds = seconds
        self._chunks = [chunk_id(f"/bench/{n // 100}", n % 100) for n in range(entries)]
        self._random = random.Random(0)
        self._clients = Background()

    async def run(self) -> tuple[list[Measurement], float]:
        try:
            asker = await self._edge("asker", [])
            holders = [await self._edge(f"holder{n}", self._chunks) for n in range(_HOLDERS)]
            await self._until(lambda: self._stored() >= _HOLDERS * len(self._chunks))
            rows = [await self._unary()]
            rows += [await self._measure("stream", asker.locate, batch) for batch in _BATCHES]
            return rows, await self._notice_delay(holders[0], asker)
        finally:
            await self._clients.close()

    async def _edge(self, name: str, held: list[ChunkId]) -> MappingClient:
        member = Member(name, 0, 0, 0, address=self._random.getrandbits(64))
        client = MappingClient(
            self._launcher.cluster,
            member,
            self._launcher.trust,
            lambda: dict.fromkeys(held, 2**20).items(),
        )
        self._clients.spawn(client.run())
        await self._until(lambda: client.connected)
        return client

    async def _unary(self) -> Measurement:
        shard = self._launcher.cluster.node("m1", MappingServerConfig)
        async with transport.channel(shard.rpc, self._launcher.trust) as channel:
            stub, edge = MappingStub(channel), pb.Edge(name="caller")

            async def locate(chunk: ChunkId) -> Location:
                answer = await stub.Resolve(pb.Batch(edge=edge, lookups=[chunk]), timeout=30)
                return unpack_locations(answer)[0]

            return await self._measure("unary", locate, 1)

    async def _measure(self, way: str, locate: _Locate, batch: int) -> Measurement:
        """`batch` viewers miss in step, each waiting for its answer before it asks again."""

        async def viewer() -> int:
            lookups = 0
            while time.monotonic() < started + self._seconds:
                location = await locate(self._random.choice(self._chunks))
                if location is None or location.copies != _HOLDERS:
                    raise RunFailed(f"the shard gave a wrong answer, or none: {location}")
                lookups += 1
            return lookups

        shard_cpu, edge_cpu, started = self._shard_cpu(), time.process_time(), time.monotonic()
        lookups = sum(await asyncio.gather(*(viewer() for _ in range(batch))))
        elapsed, edge_cpu = time.monotonic() - started, time.process_time() - edge_cpu
        shard_cpu = self._shard_cpu() - shard_cpu
        each = 1e6 / max(lookups, 1)
        round_trip = elapsed * batch * each / 1000
        return Measurement(
            way, batch, lookups / elapsed, shard_cpu * each, edge_cpu * each, round_trip
        )

    async def _notice_delay(self, holder: MappingClient, asker: MappingClient) -> float:
        delays = []
        for trial in range(_NOTICE_TRIALS):
            chunk, started = chunk_id("/bench/new", trial), time.monotonic()
            holder.stored(chunk, 2**20)
            while (location := await asker.locate(chunk)) and not location.holders:
                pass
            if location is None:
                raise RunFailed("the shard stopped answering")
            delays.append(1000 * (time.monotonic() - started))
        return statistics.median(delays)

    def _shard_cpu(self) -> float:
        try:
            return self._launcher.metrics("m1")("process_cpu_seconds_total")
        except KeyError:
            raise RunFailed("this benchmark reads CPU time from /proc; run it on Linux") from None

    def _stored(self) -> float:
        return self._launcher.metrics("m1")("coopcache_mapping_notices_total", kind="stored")

    @staticmethod
    async def _until(condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 300
        while not await asyncio.to_thread(condition):
            if time.monotonic() > deadline:
                raise RunFailed("the shard did not fill within five minutes")
            await asyncio.sleep(0.1)


def _table(rows: list[Measurement], entries: int) -> Table:
    table = Table(title=f"One shard, {entries:,} entries; CPU for each lookup", box=box.SIMPLE_HEAD)
    table.add_column("Way")
    for heading in "Batch", "Lookups/s", "To unary", "Shard us", "Edge us", "Round trip ms":
        table.add_column(heading, justify="right")
    for row in rows:
        table.add_row(
            row.way,
            str(row.batch),
            f"{row.lookups_per_second:,.0f}",
            f"{row.lookups_per_second / max(rows[0].lookups_per_second, 1):.1f}",
            f"{row.shard_cpu_us:.1f}",
            f"{row.edge_cpu_us:.1f}",
            f"{row.round_trip_ms:.2f}",
        )
    return table
