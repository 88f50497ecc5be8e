"""Counts chunks by their copies: the measure of replication that holds under every policy."""

import asyncio
import time
from collections import Counter

from mapping_server.pages import slices
from mapping_server.shard import Shard

_LEAST_PAUSE = 2.0
# Counting is for operators, so a large table gets it less often, and lookups keep the CPU.
_PAUSE_PER_ENTRY = 0.0003


class Census:
    """Covers only the keys that the shard owns, so that the shards' counts add up."""

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self.chunks: dict[int, int] = {}
        """By the number of edges listed for them."""

    @property
    def replicated(self) -> int:
        return sum(chunks for copies, chunks in self.chunks.items() if copies > 1)

    @property
    def shared(self) -> int:
        return self.chunks.get(1, 0)

    async def keep(self) -> None:
        while True:
            await self.take()
            await asyncio.sleep(max(_LEAST_PAUSE, _PAUSE_PER_ENTRY * len(self._shard.table)))

    async def take(self) -> None:
        shard, counts = self._shard, Counter[int]()
        async for chunks in slices(shard.table):
            now = time.monotonic()
            counts.update(
                shard.table.locate(chunk, "", 0, now, count=False).copies
                for chunk in chunks
                if shard.ring.shards(chunk)[:1] == (shard.name,)
            )
        del counts[0]
        self.chunks = dict(sorted(counts.items()))
