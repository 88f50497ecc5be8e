"""What operators ask of an edge: purge, preload and locate."""

import asyncio
import time
from collections.abc import Mapping
from urllib.parse import unquote

from coopcache.errors import BadInput, RunFailed
from coopcache.ids import chunk_count
from coopcache.text.request_fields import checked_fields
from edge_node.control.host import Gone
from edge_node.cooperation.policies.base import Arrival
from edge_node.http.ranges import ENDLESS, Span
from edge_node.http.request import Refusal
from edge_node.outcomes import Interruption
from edge_node.path.answer import Cache
from edge_node.path.fetch.errand import Errand
from edge_node.path.first_request import Unshared, is_fresh
from edge_node.path.request import CacheRequest, Role
from edge_node.path.resolve import Resolved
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
        names = self._routes.sites.every_name(as_sent(path), prefix)
        keys = names if prefix else list(dict.fromkeys(map(self._key_of, names)))
        for key in keys:
            self._catalog.ban(unquote(key), prefix)
            if position is None:
                # Outside the cluster's log, nothing tells us which peers have heard of it.
                self._catalog.suspect(key, prefix)
        for key in () if prefix else keys:
            await self._catalog.invalidate(key)
        bans = self._cache.network.bans
        earlier, bans.position = bans.position, max(bans.position, position or 0)
        try:
            await self._sweeper.commit()
        except RunFailed:
            bans.position = earlier
            raise

    async def preload(self, path: str, rate: float, headers: Mapping[str, str]) -> Record:
        request = self._request(path, checked_fields(headers.items()))
        await self._cache.store.scanned.wait()
        # Twice: what this edge or a peer holds may prove to be part of an earlier version.
        for _ in range(2):
            with self._cache.errand(request) as errand:
                try:
                    record = await self._version(errand)
                    if not await self._keep_all(errand, record, rate):
                        return record
                except (UpstreamError, Refusal) as error:
                    raise RunFailed(f"{path}: {error}") from None
                if errand.subject.state.purged:
                    raise RunFailed(f"{path}: it was purged while it was fetched")
            request = self._request(path, request.fields)
        raise RunFailed(f"{path}: it changed while it was fetched; try again")

    async def locate(self, path: str) -> dict[str, object]:
        request = self._request(path, {})
        subject = self._catalog.subject(request.target, request.fields)
        record = await self._catalog.find(subject) or next(
            iter(subject.state.records.values()), None
        )
        held = sorted(entry.position for entry in self._stored(record)) if record else []
        return {"key": request.target.key, "length": record and record.length, "chunks": held}

    async def _version(self, errand: Errand) -> Record:
        request, resolver = errand.request, self._cache.resolver
        path, record = request.target.path, await resolver.usable(errand)
        if not (record and is_fresh(request, record, request.wishes)):
            found = await resolver.from_upstream(errand, record, Span(0, ENDLESS), request.wishes)
            if isinstance(found, Unshared):
                found.reply.close()
                if found.reply.status not in (200, 206):
                    raise _not_served(path, found.reply.status)
            if not isinstance(found, Resolved):
                raise RunFailed(f"{path}: it cannot be cached ({found.reason or 'odd ranges'})")
            record = found.record
        if record.status != 200:
            raise _not_served(path, record.status)
        if (record.length or 0) >= self._cache.store.policy.capacity:
            raise RunFailed(f"{path}: it is larger than the store")
        return record

    async def _keep_all(self, errand: Errand, record: Record, rate: float) -> Interruption | None:
        cache, size, began = self._cache, self._cache.chunk_size, time.monotonic()
        reader, index = cache.sender.reader(errand, record), 0
        held = {entry.position for entry in self._stored(record)}
        fetched = 0
        while record.length is None or index < chunk_count(record.length, size):
            if interruption := await reader.keep(index, record.length or ENDLESS):
                return interruption
            length = record.chunk_length(index, size)
            if length and not await self._is_kept(record, index):
                if record.dropped:
                    return Interruption.CHANGED
                raise RunFailed(f"{errand.request.target.path}: the store has no room for it")
            index, fetched = index + 1, fetched + length * (index not in held)
            if rate:
                await asyncio.sleep(began + fetched / rate - time.monotonic())
        return None

    async def _is_kept(self, record: Record, index: int) -> bool:
        """A viewer's download that we joined may have been refused by the policy."""
        cache = self._cache
        if not cache.store.holds(record, index) and (
            run := cache.downloads.reaching(record, index)
        ):
            buffer = run.buffers.get(index)
            if buffer and buffer.complete:
                await cache.store.put(record, index, buffer.parts, Arrival(required=True))
        return cache.store.holds(record, index)

    def _stored(self, record: Record) -> list[Entry]:
        store = self._cache.store
        return [entry for entry in store.entries(record) if store.holds(record, entry.position)]

    def _key_of(self, name: str) -> str:
        try:
            return self._routes.resolve(name).key
        except Refusal:
            # No origin has it now, but an earlier configuration may still have stored it.
            return name

    def _target(self, path: str) -> Target:
        try:
            return self._routes.resolve(as_sent(path))
        except Refusal as refusal:
            raise BadInput(f"{path}: {refusal}") from None

    def _request(self, path: str, fields: dict[str, str]) -> CacheRequest:
        own = {"accept-encoding": "identity", "user-agent": "coopcache"}
        return CacheRequest(Role.PRELOAD, self._target(path), own | fields)


def _not_served(path: str, status: int) -> RunFailed:
    kind = Gone if status in (404, 410) else RunFailed
    return kind(f"{path}: the origin answered {status}")
