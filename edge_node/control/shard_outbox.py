"""What an edge has yet to tell one mapping shard, merged into as few messages as it can be."""

import asyncio
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar

from coopcache.generated import mapping_pb2 as pb
from coopcache.ids import ChunkId
from coopcache.model.locations import Location

# These bound the time for which one message occupies a shard.
MAX_LOOKUPS = 512
MAX_NOTICES = 1024
Reply = asyncio.Future[list[Location] | None]
_Value = TypeVar("_Value")


@dataclass(slots=True)
class Query:
    """Lookups that travel in one batch, under one deadline."""

    id: int
    counted: bool
    deadline: asyncio.TimerHandle
    chunks: list[ChunkId] = field(default_factory=list)
    _askers: list[tuple[Reply, slice]] = field(default_factory=list)

    def join(self, chunks: Sequence[ChunkId], reply: Reply) -> None:
        start = len(self.chunks)
        self.chunks += chunks
        self._askers.append((reply, slice(start, len(self.chunks))))

    def settle(self, locations: list[Location] | None) -> None:
        self.deadline.cancel()
        for reply, part in self._askers:
            if not reply.done():
                reply.set_result(locations[part] if locations else None)


@dataclass(slots=True)
class Outbox:
    queries: deque[Query] = field(default_factory=deque)
    notices: dict[ChunkId, int | None] = field(default_factory=dict)
    """The size of a stored chunk, or None for a dropped one. Only the last word matters."""
    counts: dict[ChunkId, int] = field(default_factory=dict)
    echoes: list[ChunkId] = field(default_factory=list)
    half_life: float = 0.0
    ring: pb.Ring | None = None
    ping: bool = False
    pings_sent: int = 0
    pings_answered: int = 0
    inventory_begins: bool = False
    inventory_ends: bool = False

    @property
    def overflowing(self) -> bool:
        """Whether something was left out of the last batch."""
        return bool(self.queries or self.notices or self.counts or self.echoes)

    def take(self) -> pb.Batch:
        batch = pb.Batch()
        if self.queries:
            query = self.queries.popleft()
            batch.id, batch.uncounted = query.id, not query.counted
            batch.lookups.extend(query.chunks)
        if self.notices:
            for chunk, size in _take_from(self.notices):
                if size is None:
                    batch.dropped.append(chunk)
                else:
                    batch.stored.append(chunk)
                    batch.stored_sizes.append(size)
        if self.counts:
            for chunk, requests in _take_from(self.counts):
                batch.counted.append(chunk)
                batch.counted_requests.append(requests)
        if self.echoes:
            batch.echoes.extend(self.echoes[:MAX_NOTICES])
            del self.echoes[:MAX_NOTICES]
        self._add_marks(batch)
        return batch

    def _add_marks(self, batch: pb.Batch) -> None:
        if self.half_life:
            batch.half_life, self.half_life = self.half_life, 0.0
        if self.ring:
            batch.ring.CopyFrom(self.ring)
            self.ring = None
        if self.ping:
            batch.ping, self.ping = True, False
            self.pings_sent += 1
        if self.inventory_begins:
            batch.inventory_begins, self.inventory_begins = True, False
        if self.inventory_ends and not self.notices:
            batch.inventory_ends, self.inventory_ends = True, False


def _take_from(pending: dict[ChunkId, _Value]) -> list[tuple[ChunkId, _Value]]:
    taken = list(islice(pending.items(), MAX_NOTICES))
    for chunk, _ in taken:
        del pending[chunk]
    return taken
