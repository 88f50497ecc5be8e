"""What the baselines' caches share: queues that know their size, and the daemon's interface."""

from abc import ABC, abstractmethod
from collections import OrderedDict

from coopcache.ids import ChunkId
from edge_node.cooperation.policies.base import Arrival


class Queue:
    def __init__(self) -> None:
        self.used = 0
        self.sizes: OrderedDict[ChunkId, int] = OrderedDict()

    @property
    def oldest(self) -> ChunkId:
        return next(iter(self.sizes))

    def add(self, chunk: ChunkId, size: int) -> None:
        self.sizes[chunk] = size
        self.used += size

    def remove(self, chunk: ChunkId) -> int:
        size = self.sizes.pop(chunk)
        self.used -= size
        return size


class Cache(ABC):
    """A `Ranking` whose chunks each stand in one of its queues."""

    def __init__(self, capacity: int, *queues: Queue) -> None:
        self.capacity = capacity
        self._queues = queues

    @abstractmethod
    def hit(self, chunk: ChunkId, now: float, times: int = 1) -> None: ...

    @abstractmethod
    def _insert(self, chunk: ChunkId, size: int) -> list[ChunkId] | None:
        """Like `admit`, for a chunk that fits the capacity."""

    @abstractmethod
    def _victim(self) -> ChunkId: ...

    @property
    def used(self) -> int:
        return sum([queue.used for queue in self._queues])

    def lent(self, chunk: ChunkId, now: float) -> None:
        self.hit(chunk, now)

    def admit(
        self, chunk: ChunkId, size: int, arrival: Arrival, now: float
    ) -> list[ChunkId] | None:
        return self._insert(chunk, size) if size <= self.capacity else None

    def restore(self, chunk: ChunkId, size: int, now: float) -> list[ChunkId]:
        evicted = self.admit(chunk, size, Arrival(), now)
        return [chunk] if evicted is None else evicted

    def forget(self, chunk: ChunkId) -> None:
        next(queue for queue in self._queues if chunk in queue.sizes).remove(chunk)

    def size_of(self, chunk: ChunkId) -> int | None:
        return next((queue.sizes[chunk] for queue in self._queues if chunk in queue.sizes), None)

    def shrink(self, now: float) -> list[ChunkId]:
        return self._make_room(0)

    def _make_room(self, size: int) -> list[ChunkId]:
        evicted = []
        while self.used + size > self.capacity:
            evicted.append(self._victim())
            self.forget(evicted[-1])
        return evicted
