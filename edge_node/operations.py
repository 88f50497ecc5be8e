"""What operators ask of an edge: purge, preload and locate."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from urllib.parse import unquote

from coopcache.errors import BadInput, RunFailed
from coopcache.ids import chunk_count
from coopcache.text.request_fields import checked_fields
from edge_node.control.host import Gone
from edge_node.http.request import Refusal
from edge_node.path.ask import Ask, Changed, Declined, Role
from edge_node.path.cache import Cache
from edge_node.path.opener import Opened, Unshared, is_fresh
from edge_node.routes import Routes, Target, as_sent
from edge_node.store.index import Entry
from edge_node.store.purging import Sweeper
from edge_node.store.record import Record
from edge_node.upstream.reply import UpstreamError


class Operations:
    def __init__(self, cache: Cache, routes: Routes, sweeper: Sweeper) -> None:
        self._cache, self._routes, self._sweeper = cache, routes, sweeper
        self._catalog = cache.catalog

    async def purge(self, path: str, prefix: bool, position: int | None) -> None:
        key = as_sent(path)
        if not prefix:
            # If no origin has the path now, an earlier configuration may still have stored it.
            with suppress(BadInput):
                key = self._target(path).key
        self._catalog.ban(unquote(key), prefix)
        bans = self._cache.network.bans
        if position is None:
            # Outside the cluster's log, nothing tells us which peers have heard of it.
            self._catalog.suspect(key, prefix)
        if not prefix:
            await self._catalog.invalidate(key)
        earlier, bans.position = bans.position, max(bans.position, position or 0)
        try:
            await self._sweeper.commit()
        except RunFailed:
            bans.position = earlier
            raise

    async def preload(self, path: str, rate: float, headers: Mapping[str, str]) -> Record:
        fields = checked_fields(headers.items())
        # Twice: what this edge or a peer holds may prove to be part of an earlier version.
        for _ in range(2):
            ask = self._ask(path)
            ask.fields |= fields
            try:
                await self._cache.store.scanned.wait()
                return await self._preload(ask, rate)
            except (UpstreamError, Refusal) as error:
                raise RunFailed(f"{path}: {error}") from None
            except (Changed, Declined):
                if ask.resource.purged:
                    raise RunFailed(f"{path}: it was purged while it was fetched") from None
            finally:
                self._cache.finish(ask)
        raise RunFailed(f"{path}: it changed while it was fetched; try again")

    async def locate(self, path: str) -> dict[str, object]:
        ask = self._ask(path)
        record = await self._catalog.find(ask) or next(iter(ask.resource.records.values()), None)
        held = sorted(entry.position for entry in self._stored(record)) if record else []
        return {"key": ask.target.key, "length": record and record.length, "chunks": held}

    async def _preload(self, ask: Ask, rate: float) -> Record:
        cache, path, began = self._cache, ask.target.path, time.monotonic()
        record = await cache.usable(ask)
        opened: Opened | Unshared = (
            Opened(record)
            if record and is_fresh(ask, record)
            else await cache.opener.open(ask, 0, record)
        )
        if isinstance(opened, Unshared):
            opened.reply.close()
            if opened.reply.status in (200, 206):
                raise RunFailed(f"{path}: it cannot be cached ({opened.reason})")
            raise _not_served(path, opened.reply.status)
        record = opened.record
        if record.status != 200:
            raise _not_served(path, record.status)
        if (record.length or 0) >= cache.store.policy.capacity:
            raise RunFailed(f"{path}: it is larger than the store")
        reader, index, fetched = cache.reader(ask, record, opened.fill), 0, 0
        while record.length is None or index < chunk_count(record.length, cache.chunk_size):
            missing = not cache.store.holds(record, index)
            await reader.keep(index)
            length = record.chunk_length(index, cache.chunk_size)
            if length and not await self._is_kept(ask, record, index):
                if record.dropped:
                    raise Changed
                raise RunFailed(f"{path}: the store has no room for it")
            index, fetched = index + 1, fetched + length * missing
            if rate:
                await asyncio.sleep(began + fetched / rate - time.monotonic())
        return record

    async def _is_kept(self, ask: Ask, record: Record, index: int) -> bool:
        """A viewer's fill that we joined may have been refused by the policy; ours is not."""
        if not self._cache.store.holds(record, index):
            await self._cache.reader(ask, record).keep(index)
        return self._cache.store.holds(record, index)

    def _stored(self, record: Record) -> list[Entry]:
        store = self._cache.store
        return [entry for entry in store.entries(record) if store.holds(record, entry.position)]

    def _target(self, path: str) -> Target:
        try:
            return self._routes.resolve(as_sent(path))
        except Refusal as refusal:
            raise BadInput(f"{path}: {refusal}") from None

    def _ask(self, path: str) -> Ask:
        target = self._target(path)
        fields = {"accept-encoding": "identity", "user-agent": "coopcache"}
        return Ask(Role.PRELOAD, target, fields, self._catalog.resource(target.key))


def _not_served(path: str, status: int) -> RunFailed:
    kind = Gone if status in (404, 410) else RunFailed
    return kind(f"{path}: the origin answered {status}")
