"""The gRPC face of a shard."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from typing import Any

import grpc

from coopcache.config import Cluster, Endpoint
from coopcache.errors import BadInput
from coopcache.generated import mapping_pb2 as pb
from coopcache.generated.mapping_pb2_grpc import MappingServicer
from coopcache.ids import ChunkId
from coopcache.model.locations import Location
from coopcache.process.daemon import Background
from coopcache.ring import Ring
from coopcache.rpc.mapping_wire import configured_origins, pack_locations, unpack_locations
from mapping_server.metrics import MappingMetrics
from mapping_server.pages import write_pages
from mapping_server.peers import Peers
from mapping_server.shard import Shard

_Context = grpc.aio.ServicerContext[Any, Any]
_NOTICE_TIMEOUT = 5.0


class MappingService(MappingServicer):
    def __init__(
        self,
        cluster: Cluster,
        shard: Shard,
        peers: Peers,
        metrics: MappingMetrics,
        background: Background,
    ) -> None:
        self.warm = asyncio.Event()
        """Edges are kept waiting until this is set, and meanwhile use the other replica."""
        self._shard = shard
        self._peers = peers
        self._metrics = metrics
        self._background = background
        self._origins = configured_origins(cluster)
        # Two tries must fit within the deadline of the edge that asked.
        self._forward_timeout = cluster.mapping.lookup_timeout / 3

    def reload(self, cluster: Cluster) -> None:
        self._origins = configured_origins(cluster)

    async def Attach(self, request_iterator: object, context: _Context) -> None:  # type: ignore[override]
        hello = await context.read()
        if not isinstance(hello, pb.Batch) or not hello.edge.name:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "begin by naming the edge")
        await self.warm.wait()
        edge, streams = hello.edge, self._shard.streams
        turn = streams[edge.name] = asyncio.Lock()

        async def answer(batch: pb.Batch) -> None:
            reply = await self._answer(batch, edge, name_origins=batch is hello)
            async with turn:  # gRPC allows one write at a time.
                await context.write(reply)

        detours = Background()
        batch: object = hello
        try:
            while isinstance(batch, pb.Batch):
                if streams.get(edge.name) is not turn:
                    cause = "this edge fell silent, or another has attached under its name"
                    await context.abort(grpc.StatusCode.ABORTED, cause)
                await self._take(batch, edge, context, replicated=True)
                if self._has_strays(batch):
                    detours.spawn(answer(batch))
                elif batch.lookups or batch.ping:
                    await answer(batch)
                batch = await context.read()
        finally:
            if streams.get(edge.name) is turn:
                del streams[edge.name]
            await detours.close()

    async def Resolve(self, request: pb.Batch, context: _Context) -> pb.Answer:
        await self._take(request, request.edge, context, replicated=False)
        return await self._answer(request, request.edge, name_origins=not request.forwarded)

    async def HandOver(self, request: pb.Range, context: _Context) -> AsyncIterator[pb.Page]:
        ring, previous, taker = Ring(request.ring), Ring(request.previous), request.shard

        def gained(chunk: ChunkId) -> bool:
            return taker in ring.shards(chunk) and taker not in previous.shards(chunk)

        async for page in write_pages(self._shard.table, gained):
            yield page

    async def _take(
        self, batch: pb.Batch, edge: pb.Edge, context: _Context, replicated: bool
    ) -> None:
        if fault := _fault(batch, edge):
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, fault)
        self._metrics.control_bytes["received"].inc(batch.ByteSize())
        for kind, chunks in ("stored", batch.stored), ("dropped", batch.dropped):
            if chunks:
                self._metrics.notices[kind].inc(len(chunks))
        for name, strays in self._shard.apply(batch, edge, time.monotonic(), replicated).items():
            strays.edge.CopyFrom(edge)
            self._background.spawn(self._peers.forward(name, strays, _NOTICE_TIMEOUT))

    def _has_strays(self, batch: pb.Batch) -> bool:
        return not batch.forwarded and not all(map(self._shard.holds, batch.lookups[:]))

    async def _answer(self, batch: pb.Batch, edge: pb.Edge, name_origins: bool) -> pb.Answer:
        chunks, counted = batch.lookups[:], bool(edge.name) and not batch.uncounted
        if self._has_strays(batch):
            locations = await self._locate_anywhere(chunks, edge, counted)
        else:
            locations = self._locate(chunks, edge, counted)
        answer = pack_locations(batch.id, locations)
        if batch.ping:
            answer.ring.CopyFrom(self._shard.view)
        if name_origins:
            answer.origins.extend(self._origins)
        self._metrics.control_bytes["sent"].inc(answer.ByteSize())
        return answer

    def _locate(self, chunks: list[ChunkId], edge: pb.Edge, counted: bool) -> list[Location]:
        locations = self._shard.locate(chunks, edge, counted, time.monotonic())
        found = sum(1 for location in locations if location.copies)
        self._metrics.lookups["found"].inc(found)
        self._metrics.lookups["unlisted"].inc(len(chunks) - found)
        return locations

    async def _locate_anywhere(
        self, chunks: list[ChunkId], edge: pb.Edge, counted: bool
    ) -> list[Location]:
        by_shards: defaultdict[tuple[str, ...], list[ChunkId]] = defaultdict(list)
        for chunk in chunks:
            by_shards[self._shard.ring.shards(chunk)].append(chunk)
        found: dict[ChunkId, Location] = {}

        async def ask(shards: tuple[str, ...], part: list[ChunkId]) -> None:
            if self._shard.name in shards:
                found.update(zip(part, self._locate(part, edge, counted), strict=True))
                return
            batch = pb.Batch(edge=edge, lookups=part, uncounted=not counted)
            for name in shards:
                if answer := await self._peers.forward(name, batch, self._forward_timeout):
                    found.update(zip(part, unpack_locations(answer), strict=True))
                    return

        await asyncio.gather(*(ask(shards, part) for shards, part in by_shards.items()))
        return [found.get(chunk, Location()) for chunk in chunks]


def _fault(batch: pb.Batch, edge: pb.Edge) -> str | None:
    if len(batch.stored) != len(batch.stored_sizes):
        return "stored and stored_sizes differ in length"
    if len(batch.counted) != len(batch.counted_requests):
        return "counted and counted_requests differ in length"
    if batch.half_life and not 0.001 <= batch.half_life < math.inf:
        return "half_life must be a finite number of seconds, 0.001 or more"
    if not edge.name and (batch.stored or batch.dropped or batch.echoes or batch.inventory_begins):
        return "notices need the name of an edge"
    if batch.HasField("ring"):
        try:
            if not list(map(Endpoint.parse, batch.ring.shards.values())):
                return "ring has no shards"
        except BadInput as error:
            return f"ring: {error}"
    return None
