"""Least recently used: keeps all that it serves."""

from collections import OrderedDict

from coopcache.ids import ChunkId
from edge_node.cooperation.policies.base import Arrival


class Lru:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.used = 0
        self._sizes: OrderedDict[ChunkId, int] = OrderedDict()

    def hit(self, chunk: ChunkId, now: float, times: int = 1) -> None:
        self._sizes.move_to_end(chunk)

    def lent(self, chunk: ChunkId, now: float) -> None:
        self._sizes.move_to_end(chunk)

    def admit(
        self, chunk: ChunkId, size: int, arrival: Arrival, now: float
    ) -> list[ChunkId] | None:
        return self.restore(chunk, size, now) if size <= self.capacity else None

    def restore(self, chunk: ChunkId, size: int, now: float) -> list[ChunkId]:
        if size > self.capacity:
            return [chunk]
        self._sizes[chunk] = size
        self.used += size
        return self.shrink(now)

    def size_of(self, chunk: ChunkId) -> int | None:
        return self._sizes.get(chunk)

    def shrink(self, now: float) -> list[ChunkId]:
        evicted = []
        while self.used > self.capacity:
            evicted.append(next(iter(self._sizes)))
            self.forget(evicted[-1])
        return evicted

    def forget(self, chunk: ChunkId) -> None:
        self.used -= self._sizes.pop(chunk)
