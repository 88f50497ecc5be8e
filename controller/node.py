"""One controller: a standby that mirrors the purge log, or the leader."""

import asyncio
import logging
import time
from collections import Counter
from contextlib import suppress

from controller.election import Election
from controller.purges import Purges
from controller.state import Fenced, State
from controller.term import Term
from coopcache.config import Cluster
from coopcache.generated import controller_pb2 as pb
from coopcache.process.trust import Trust
from coopcache.redis.client import RedisDown, SharedRedis
from coopcache.rpc.controllers import Controllers

_TICK = 1.0
log = logging.getLogger(__name__)


class Node:
    def __init__(self, cluster: Cluster, name: str, trust: Trust) -> None:
        self.cluster, self.name, self.trust = cluster, name, trust
        self.redis = SharedRedis(cluster.settings)
        others = (node for node in cluster.controllers if node.name != name)
        self.others = Controllers(others, trust, hurried=True)
        self.term: Term | None = None
        self.ready = False
        """Whether it has found out if it leads."""
        self.control_bytes = Counter({"in": 0, "out": 0})
        self._state = State(self.redis, name)
        self._purges = Purges(self._state, self._purges_changed)
        self._election = Election(name, [node.name for node in cluster.controllers])
        self._holds_lease = False
        self._beginning: asyncio.Task[None] | None = None

    def role(self) -> pb.Role:
        leads = self.term is not None
        return pb.Role(leads=leads, holds_lease=leads and self._holds_lease)

    def reload(self, cluster: Cluster) -> None:
        self.cluster = cluster
        if self.term:
            self.term.roster.configure(map(cluster.member, cluster.edges), time.monotonic())

    async def run(self) -> None:
        while True:
            leading = self._beginning is not None
            try:
                leads = await self._contend(leading)
            except Exception:
                # Such as a key of ours that something else has overwritten.
                log.exception("cannot tend the lease")
                leads = leading
            if leads and not leading:
                # Loading large plans may take longer than the lease lasts.
                self._beginning = asyncio.create_task(self._lead())
            elif not leads:
                if leading or not self.ready:
                    log.info("on standby")
                await self._step_down()
                self.ready = True
            await asyncio.sleep(_TICK)

    async def close(self) -> None:
        """Hands over: the standby need not wait for the lease to run out."""
        await self._step_down(save=True)
        if self.redis.up:
            with suppress(RedisDown, Fenced):
                await self._state.release()
        await self.others.close()
        await self.redis.close()

    async def _contend(self, leading: bool) -> bool:
        try:
            lease = await self._purges.renew(take=leading)
            vacant = lease.holder is None
            if vacant and self._election.may_take(await self.others.roles(), time.monotonic()):
                lease = await self._purges.renew(take=True)
        except RedisDown:
            self._holds_lease = False
            others = await self.others.roles()
            return self._election.leads_without_redis(leading, others, time.monotonic())
        if lease.holder:
            self._election.lease_is_held()
        self._holds_lease = lease.ours
        return lease.ours

    async def _lead(self) -> None:
        term = Term(self.cluster, self._state, self._purges)
        try:
            await term.begin()
        except Exception:
            log.exception("cannot take the lead")
            self._beginning = None
            term.planning.close()
            return
        self.term, self.ready = term, True
        log.info("leading" if self._holds_lease else "leading without Redis")

    async def _step_down(self, save: bool = False) -> None:
        if self._beginning:
            self._beginning.cancel()
        term, self.term, self._beginning = self.term, None, None
        if term:
            try:
                await term.end()
                if save:
                    await term.planning.save_popularity()
            finally:
                term.planning.close()

    def _purges_changed(self) -> None:
        if self.term:
            self.term.wake()
