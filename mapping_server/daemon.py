"""A mapping server: joins the ring, warms up, serves, and follows the ring as it changes."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack, suppress
from functools import partial

from aiohttp import web

from coopcache.config import Cluster, MappingServerConfig
from coopcache.generated import mapping_pb2 as pb
from coopcache.generated.mapping_pb2_grpc import add_MappingServicer_to_server
from coopcache.process.admin import admin_server, new_registry
from coopcache.process.daemon import Background
from coopcache.process.reload import Reloader
from coopcache.process.signals import Signals
from coopcache.process.trust import Trust
from coopcache.redis.client import SharedRedis
from coopcache.ring import Ring
from coopcache.rpc.mapping_wire import configured_ring
from coopcache.rpc.transport import rpc_server
from mapping_server.census import Census
from mapping_server.leases import Lease
from mapping_server.metrics import MappingMetrics
from mapping_server.pages import slices
from mapping_server.peers import Peers
from mapping_server.service import MappingService
from mapping_server.shard import Shard
from mapping_server.snapshots import Snapshots

_WARM_UP_ROUND = 2.0
_WARM_UP_ROUNDS = 30
# A table too large to save in this time leaves its earlier copy in Redis.
_LAST_SAVE = 2.0
log = logging.getLogger(__name__)


class MappingServer:
    def __init__(self, cluster: Cluster, node: MappingServerConfig, trust: Trust) -> None:
        self._node, self._trust, self._settings = node, trust, cluster.mapping
        self._started = time.monotonic()
        self._registry = new_registry()
        self._metrics = metrics = MappingMetrics(self._registry)
        self._background = Background()
        self._shard = shard = Shard(node.name, cluster.mapping, configured_ring(cluster))
        self._redis = SharedRedis(cluster.settings)
        self._lease = Lease(self._redis, shard, cluster.mapping.lease)
        self._snapshots = Snapshots(self._redis, shard, metrics)
        self._peers = Peers(shard, trust, metrics)
        self._service = MappingService(cluster, shard, self._peers, metrics, self._background)
        self._census = census = Census(shard)
        self._covered = Ring()
        self._pruning: asyncio.Task[None] | None = None
        metrics.entries.set_function(lambda: len(shard.table))
        metrics.listed.labels("replicated").set_function(lambda: census.replicated)
        metrics.listed.labels("shared").set_function(lambda: census.shared)
        metrics.edges.set_function(lambda: len(shard.streams))
        metrics.ring_shards.set_function(lambda: len(shard.ring.names))
        metrics.ring_share.set_function(lambda: shard.ring.share(shard.name))
        metrics.redis_up.set_function(lambda: self._redis.up)

    async def serve(self, signals: Signals, reloader: Reloader) -> None:
        node, trust = self._node, self._trust
        name = pb.DESCRIPTOR.services_by_name["Mapping"].full_name
        register = partial(add_MappingServicer_to_server, self._service)
        ready, routes = self._service.warm.is_set, [web.get("/status", self._status)]
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._close)
            await stack.enter_async_context(rpc_server(node, trust, name, register))
            await stack.enter_async_context(
                admin_server(node, trust, self._registry, ready, routes)
            )
            self._background.spawn(self._start())
            await reloader.run(
                signals, self._registry, ready, lambda newer: partial(self._service.reload, newer)
            )

    async def _start(self) -> None:
        await self._lease.renew()
        self._shard.on_ring_change = self._on_ring_change
        self._background.spawn(self._lease.keep())
        restoring = self._background.spawn(self._snapshots.restore())
        await self._warm_up({restoring, *self._take_over()})
        self._service.warm.set()
        log.info("serving on %s with %d entries", self._node.rpc, len(self._shard.table))
        self._background.spawn(self._expire_edges())
        self._background.spawn(self._census.keep())
        await restoring
        await self._snapshots.keep(self._settings.save_interval)

    async def _warm_up(self, sources: set[asyncio.Task[None]]) -> None:
        """Waits while entries keep coming, if there is a replica to answer meanwhile."""
        for _ in range(_WARM_UP_ROUNDS if len(self._shard.ring.names) > 1 else 1):
            before = len(self._shard.table)
            _, sources = await asyncio.wait(sources, timeout=_WARM_UP_ROUND)
            if not sources or len(self._shard.table) == before:
                return

    async def _close(self) -> None:
        await self._background.close()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._snapshots.save(), _LAST_SAVE)
        await self._peers.close()
        await self._redis.close()

    def _on_ring_change(self) -> None:
        log.info("the ring is %s", ", ".join(sorted(self._shard.ring.names)))
        self._take_over()
        if self._pruning:
            self._pruning.cancel()
        self._pruning = self._background.spawn(self._prune())

    def _take_over(self) -> list[asyncio.Task[None]]:
        name, ring, previous = self._shard.name, self._shard.ring, self._covered
        self._covered = ring
        # A range is gained only by joining, or when another shard leaves.
        if name not in ring.names or (name in previous.names and previous.names <= ring.names):
            return []
        return [
            self._background.spawn(self._peers.take_over(other, ring, previous))
            for other in ring.names - {name}
        ]

    async def _prune(self) -> None:
        """Removes the range that has moved away, once its new shard has had time to fetch it."""
        await asyncio.sleep(self._settings.lease)
        async for chunks in slices(self._shard.table):
            for chunk in chunks:
                if not self._shard.holds(chunk):
                    self._shard.table.remove(chunk)
        await self._peers.close(keep_ring=True)

    async def _expire_edges(self) -> None:
        interval = self._settings.ping_interval
        while True:
            await asyncio.sleep(interval)
            for edge in self._shard.pass_time(interval):
                log.info("edge %s has fallen silent; its listings are forgotten", edge)
                self._metrics.expired_edges.inc()

    async def _status(self, _: web.Request) -> web.Response:
        shard, total = self._shard, self._metrics.total
        return web.json_response(
            {
                "name": shard.name,
                "uptime": time.monotonic() - self._started,
                "entries": len(shard.table),
                "copies": self._census.chunks,
                "edges": len(shard.streams),
                "ring": dict(sorted(shard.view.shards.items())),
                "ring_share": shard.ring.share(shard.name),
                "lookups": {kind: total("lookups", outcome=kind) for kind in self._metrics.lookups},
                "forwarded": total("forwarded", outcome="sent"),
                "redis": self._redis.up,
                "privacy": self._settings.privacy,
            }
        )
