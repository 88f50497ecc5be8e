"""Keeps the purge log in Redis and in each controller's memory, and mends one from the other."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

from controller.purge_log import Purge, PurgeLog
from controller.state import Fenced, Lease, State
from coopcache.errors import RunFailed
from coopcache.redis.client import RedisDown

log = logging.getLogger(__name__)


class Purges:
    def __init__(self, state: State, changed: Callable[[], None]) -> None:
        self.log = PurgeLog()
        self._state = state
        self._changed = changed
        self._turn = asyncio.Lock()

    async def renew(self, *, take: bool) -> Lease:
        """Tends the lease, whose reply also tells whether the stored log differs from ours."""
        async with self._turn:
            return await self._renew(take)

    async def add(self, path: str, prefix: bool) -> Purge:
        """Edges hear of a purge only from the log, so it reaches all of them or none."""
        async with self._turn:
            try:
                # This also finds a frozen Redis before a write could be left waiting in it.
                await self._renew(take=True)
            except RedisDown as error:
                raise RunFailed(f"{error}. Nothing was purged; try again when it is back") from None
            purge = Purge(self.log.next_position(time.time()), path, prefix)
            try:
                if not await self._state.append_purge(purge, self.log.head):
                    raise RunFailed("Redis has just failed over. Nothing was purged; try again")
            except RedisDown as error:
                raise RunFailed(
                    f"{error}. The purge is not confirmed: it will reach every edge or none, so "
                    "run it again when Redis is back"
                ) from None
            self.log.append(purge)
            self._changed()
        # The purge stands whatever happens here: should Redis lose it, we write it back.
        with suppress(RedisDown):
            await self._state.purges_replicated()
        return purge

    async def account_for(self, edge: str, position: int) -> None:
        if self.log.knows(position):
            return
        async with self._turn:
            with suppress(RedisDown):
                await self._renew(take=False)
            if not self.log.knows(position):
                self.log.mark_lost(position, time.time())
                log.warning(
                    "%s has applied purges that are not in the log; edges that may have missed "
                    "them will purge everything",
                    edge,
                )
                self._changed()

    async def _renew(self, take: bool) -> Lease:
        lease = await self._state.lease(take=take)
        if lease.purge_span == (self.log.floor, self.log.head):
            return lease
        if lease.purge_span and lease.purge_span[1] >= self.log.head:
            stored = await self._state.purge_log()
            if stored.head >= self.log.head:
                self.log = stored
                self._changed()
        elif lease.ours:
            if self.log.head:
                log.warning("Redis lacks the end of the purge log; writing it back")
            with suppress(Fenced):
                await self._state.replace_purges(self.log)
        return lease
