"""W-TinyLFU (Einziger, Friedman and Manes, 2017), with exact counts in place of its sketch."""

from coopcache.ids import ChunkId
from testbed.simulator.caches.base import Cache, Queue

_WINDOW_SHARE = 0.01
_PROTECTED_SHARE = 0.8
_SAMPLE = 32
"""Counts are halved after this many requests for each chunk held."""


class WindowTinyLfu(Cache):
    """A chunk that leaves a short LRU window must be more frequent than the one it would evict."""

    def __init__(self, capacity: int) -> None:
        self._window, self._probation, self._protected = Queue(), Queue(), Queue()
        super().__init__(capacity, self._probation, self._protected, self._window)
        self._counts: dict[ChunkId, int] = {}
        self._requests = 0

    def hit(self, chunk: ChunkId, now: float, times: int = 1) -> None:
        self._count(chunk, times)
        probation, protected = self._probation, self._protected
        if chunk not in probation.sizes:
            (protected if chunk in protected.sizes else self._window).sizes.move_to_end(chunk)
            return
        protected.add(chunk, probation.remove(chunk))
        while protected.used > _PROTECTED_SHARE * (1 - _WINDOW_SHARE) * self.capacity:
            probation.add(oldest := protected.oldest, protected.remove(oldest))

    def _insert(self, chunk: ChunkId, size: int) -> list[ChunkId]:
        """The window holds the newest chunk, however small 1% of the capacity is."""
        window, counts, evicted = self._window, self._counts, []
        while window.sizes and window.used + size > _WINDOW_SHARE * self.capacity:
            candidate = window.oldest
            while self.used + size > self.capacity and candidate in window.sizes:
                victim = self._victim()
                wins = counts.get(candidate, 0) > counts.get(victim, 0)
                evicted.append(victim if wins else candidate)
                self.forget(evicted[-1])
            if candidate in window.sizes:
                self._probation.add(candidate, window.remove(candidate))
        evicted += self._make_room(size)
        window.add(chunk, size)
        self._count(chunk, 1)
        return evicted

    def _victim(self) -> ChunkId:
        return next(queue for queue in self._queues if queue.sizes).oldest

    def _count(self, chunk: ChunkId, times: int) -> None:
        self._counts[chunk] = self._counts.get(chunk, 0) + times
        self._requests += times
        if self._requests >= _SAMPLE * sum([len(queue.sizes) for queue in self._queues]):
            self._requests = 0
            self._counts = {chunk: n // 2 for chunk, n in self._counts.items() if n > 1}
