"""A shard's entries in Redis, from which it restarts warm.

The copy is a list of pages: the whole table, then the entries that have changed since. It may be
old, and list an edge that has dropped a chunk, because edges correct their listings on attaching.
"""

import asyncio
import logging
import time
from contextlib import suppress

from google.protobuf.message import DecodeError

from coopcache.generated import mapping_pb2 as pb
from coopcache.ids import ChunkId
from coopcache.redis.client import RedisDown, SharedRedis
from mapping_server.metrics import MappingMetrics
from mapping_server.pages import read_page, write_pages
from mapping_server.shard import Shard

# A shard that never returns must not leave its copy behind for ever.
_KEPT_FOR = 7 * 24 * 3600
_PAGES_PER_CALL = 64
# On average. It bounds what Redis is sent, and keeps saving to about a twentieth of a core.
_ENTRIES_A_SECOND = 2500
# The copy is written afresh rather than grow to more than this many times the table.
_GROWTH = 1.5
log = logging.getLogger(__name__)


class Snapshots:
    def __init__(self, redis: SharedRedis, shard: Shard, metrics: MappingMetrics) -> None:
        self._redis = redis
        self._shard = shard
        self._metrics = metrics
        self._key = redis.key(f"{{mapping-{shard.name}}}", "entries")
        self._restored = False
        self._pages: int | None = None
        """The length of the list in Redis, if all of it is ours and no change is missing."""
        self._entries = self._written = 0

    async def restore(self) -> None:
        taken = position = 0
        with suppress(RedisDown):
            while True:
                async with self._redis.session() as client:
                    pages = await client.lrange(self._key, position, position + _PAGES_PER_CALL - 1)
                if not pages:
                    break
                position += len(pages)
                for page in pages:
                    taken += self._take(page)
                    await asyncio.sleep(0)
            self._restored = True
        if taken:
            self._metrics.recovered["redis"].inc(taken)
            log.info("restored %d entries from Redis", taken)

    async def save(self) -> None:
        """Never touches a copy that has yet to be read."""
        if not self._restored:
            return
        expected, self._pages = self._pages, None
        with suppress(RedisDown):
            # Asked even with nothing to save: Redis may have lost the copy, or let it lapse.
            async with self._redis.session() as client:
                batch = client.pipeline(transaction=False)
                pages, _ = await batch.llen(self._key).expire(self._key, _KEPT_FOR).execute()
            changed, room = self._shard.changes.take(), _GROWTH * len(self._shard.table)
            if changed is None or pages != expected or self._entries + len(changed) > room:
                self._pages = await self._replace()
            else:
                self._pages = pages + await self._write(self._key, changed)

    async def _replace(self) -> int:
        draft, self._entries = f"{self._key}:draft", 0
        async with self._redis.session() as client:
            await client.delete(draft)
        # An empty page first, so that an empty table is saved like any other.
        empty = pb.Page(half_life=self._shard.table.half_life)
        await self._append(draft, [empty.SerializeToString()])
        pages = 1 + await self._write(draft, None)
        async with self._redis.session() as client:
            await client.rename(draft, self._key)
        return pages

    async def _write(self, key: str, among: list[ChunkId] | None) -> int:
        pages, pending = 0, list[bytes]()
        async for page in write_pages(self._shard.table, self._shard.holds, among):
            pending.append(page.SerializeToString())
            pages, self._entries = pages + 1, self._entries + len(page.chunks)
            self._written += len(page.chunks)
            if len(pending) == _PAGES_PER_CALL:
                await self._append(key, pending)
                pending.clear()
        if pending:
            await self._append(key, pending)
        return pages

    async def keep(self, interval: float) -> None:
        pause = interval
        while True:
            await asyncio.sleep(pause)
            if not self._restored:
                await self.restore()
            before = self._written
            await self.save()
            pause = max(interval, (self._written - before) / _ENTRIES_A_SECOND)

    async def _append(self, key: str, pages: list[bytes]) -> None:
        async with self._redis.session() as client:
            batch = client.pipeline(transaction=False)
            await batch.rpush(key, *pages).expire(key, _KEPT_FOR).execute()

    def _take(self, data: bytes) -> int:
        try:
            page = pb.Page.FromString(data)
            entries = read_page(page, elapsed=max(0.0, time.time() - page.written_at))
        except (DecodeError, ValueError) as error:
            log.warning("skipping a damaged page of entries in Redis: %s", error)
            return 0
        return self._shard.take_over(entries, time.monotonic())
