"""A shard's entries in Redis, from which it restarts warm.

A whole copy now and then costs lookups nothing and cannot outgrow the table. It may be old,
because edges correct their listings when they attach.
"""

import asyncio
import logging
import time
from contextlib import suppress

from google.protobuf.message import DecodeError

from coopcache.generated import mapping_pb2 as pb
from coopcache.redis.client import RedisDown, SharedRedis
from mapping_server.metrics import MappingMetrics
from mapping_server.pages import read_page, write_pages
from mapping_server.shard import Shard

# A shard that never returns must not leave its copy behind for ever.
_KEPT_FOR = 7 * 24 * 3600
_PAGES_PER_CALL = 64
_SAVING_SHARE = 0.05
log = logging.getLogger(__name__)


class Snapshots:
    def __init__(self, redis: SharedRedis, shard: Shard, metrics: MappingMetrics) -> None:
        self._redis = redis
        self._shard = shard
        self._metrics = metrics
        self._key = redis.key(f"{{mapping-{shard.name}}}", "entries")
        self._restored = False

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
        """Replaces the copy in one step, and never one that has yet to be read."""
        if not self._restored:
            return
        draft, pending = f"{self._key}:draft", list[bytes]()
        with suppress(RedisDown):
            async with self._redis.session() as client:
                await client.delete(draft)
            # An empty page first, so that an empty table is saved like any other.
            pending.append(pb.Page(half_life=self._shard.table.half_life).SerializeToString())
            async for page in write_pages(self._shard.table, self._shard.holds):
                if len(pending) == _PAGES_PER_CALL:
                    await self._append(draft, pending)
                    pending.clear()
                pending.append(page.SerializeToString())
            await self._append(draft, pending)
            async with self._redis.session() as client:
                await client.rename(draft, self._key)

    async def keep(self, interval: float) -> None:
        pause = interval
        while True:
            await asyncio.sleep(pause)
            if not self._restored:
                await self.restore()
            started = time.monotonic()
            await self.save()
            pause = max(interval, (time.monotonic() - started) / _SAVING_SHARE * self._redis.up)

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
