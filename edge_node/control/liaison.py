"""Ties an edge to the controller and the mapping servers. A lone edge never loads this, or gRPC."""

import asyncio
import time

from coopcache.config import Cluster
from coopcache.model.locations import Digest
from coopcache.model.planning import Report
from coopcache.process.trust import Trust
from edge_node.control.controller_link import ControllerLink
from edge_node.control.host import LiaisonHost
from edge_node.control.mapping_client import MappingClient


class Liaison:
    def __init__(self, edge: LiaisonHost, cluster: Cluster, trust: Trust) -> None:
        me = edge.roster.me
        self._edge = edge
        self._has_mapping = bool(cluster.mapping_servers)
        self._link = ControllerLink(cluster, me, trust, edge)
        self.plan_restored = self._link.plan_restored
        self._mapping = MappingClient(cluster, me, trust, tuple)
        self._listed = False
        self._exchange: asyncio.Task[None] | None = None
        if cluster.controllers:
            edge.use_gate(self._link.gate)
        if self._has_mapping:
            edge.use_mapping(self._mapping)
        self.reload(cluster)
        self._following = edge.tasks.spawn(self._link.run())
        edge.tasks.spawn(self._run_mapping())

    @property
    def caught_up(self) -> bool:
        """No purge that was ordered while this edge was down is still to be applied."""
        return self._link.caught_up.is_set()

    @property
    def catching_up(self) -> bool:
        """A controller may yet answer, or has, and its purges are being applied."""
        return not self._link.gate.is_open()

    @property
    def can_locate(self) -> bool:
        return self._mapping.connected or not self._has_mapping

    def reload(self, cluster: Cluster) -> None:
        me = self._edge.roster.me
        self._link.reintroduce(me)
        self._mapping.refile(cluster)
        # Others would count on a listed copy, so an edge that cannot lend lists none.
        self._list(bool(self._has_mapping and me.peer and me.iccb_up))

    async def leave(self) -> None:
        """Others stop counting on this edge. It can still borrow, for the replies in flight."""
        self._following.cancel()
        self._list(False)
        await self._mapping.flush()

    def send(self, report: Report, digest: Digest) -> None:
        self._link.report(report)
        if self._has_mapping and (self._exchange is None or self._exchange.done()):
            self._exchange = self._edge.tasks.spawn(self._send_digest(digest))

    def _list(self, listed: bool) -> None:
        store, mapping = self._edge.store, self._mapping
        if listed != self._listed:
            self._listed = listed
            store.on_stored = mapping.stored if listed else lambda chunk, size: None
            store.on_dropped = mapping.dropped if listed else lambda chunk: None
            mapping.relist(store.inventory if listed else tuple)

    async def _run_mapping(self) -> None:
        await self._edge.store.scanned.wait()
        await self._mapping.run()

    async def _send_digest(self, digest: Digest) -> None:
        self._edge.cooperator.learn(await self._mapping.exchange(digest), time.monotonic())
