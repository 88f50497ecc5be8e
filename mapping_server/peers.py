"""A shard's calls to other shards: forwarding keys, and taking over ranges."""

import logging
import time
from typing import TYPE_CHECKING

import grpc

from coopcache.config import Endpoint
from coopcache.generated import mapping_pb2 as pb
from coopcache.generated.mapping_pb2_grpc import MappingStub
from coopcache.process.trust import Trust
from coopcache.ring import Ring
from coopcache.rpc import transport
from mapping_server.metrics import MappingMetrics
from mapping_server.pages import read_page
from mapping_server.shard import Shard

if TYPE_CHECKING:
    from coopcache.generated.mapping_pb2_grpc import MappingAsyncStub

_HAND_OVER_TIMEOUT = 300.0
log = logging.getLogger(__name__)


class Peers:
    def __init__(self, shard: Shard, trust: Trust, metrics: MappingMetrics) -> None:
        self._shard = shard
        self._trust = trust
        self._metrics = metrics
        self._channels: dict[str, tuple[grpc.aio.Channel, MappingAsyncStub]] = {}

    async def forward(self, name: str, batch: pb.Batch, timeout: float) -> pb.Answer | None:
        batch.forwarded = True
        answer = None
        if stub := self._stub(name):
            try:
                # A notice can wait out a reconnection. A lookup has a successor to try.
                answer = await stub.Resolve(
                    batch,
                    timeout=timeout,
                    metadata=transport.metadata(self._trust),
                    wait_for_ready=not batch.lookups,
                )
            except grpc.aio.AioRpcError as error:
                log.debug("cannot forward to %s: %s", name, error.details())
        keys = sum(map(len, (batch.lookups, batch.stored, batch.dropped, batch.counted)))
        self._metrics.forwarded["sent" if answer else "failed"].inc(keys)
        return answer

    async def take_over(self, name: str, ring: Ring, previous: Ring) -> None:
        """Fetches what a shard has of the keys that are ours under `ring` but were not before."""
        if not (stub := self._stub(name)):
            return
        wanted = pb.Range(shard=self._shard.name, ring=ring.names, previous=previous.names)
        pages = stub.HandOver(
            wanted, timeout=_HAND_OVER_TIMEOUT, metadata=transport.metadata(self._trust)
        )
        taken = 0
        try:
            async for page in pages:
                count = self._shard.take_over(read_page(page), time.monotonic())
                self._metrics.recovered["shard"].inc(count)
                taken += count
        except grpc.aio.AioRpcError as error:
            # The other replica, or else the edges, will supply the range.
            log.debug("%s did not hand over its entries: %s", name, error.details())
        finally:
            pages.cancel()
        if taken:
            log.info("took over %d entries from %s", taken, name)

    async def close(self, keep_ring: bool = False) -> None:
        kept = set(self._shard.view.shards.values()) if keep_ring else set()
        for endpoint in self._channels.keys() - kept:
            await self._channels.pop(endpoint)[0].close()

    def _stub(self, name: str) -> "MappingAsyncStub | None":
        endpoint = self._shard.view.shards.get(name)
        if endpoint is None:
            return None
        if endpoint not in self._channels:
            channel = transport.channel(Endpoint.parse(endpoint), self._trust)
            self._channels[endpoint] = channel, MappingStub(channel)
        return self._channels[endpoint][1]
