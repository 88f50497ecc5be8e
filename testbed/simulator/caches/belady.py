"""Belady's MIN, free to turn a chunk away: it keeps those that will be asked for soonest."""

from collections.abc import Sequence
from heapq import heapify, heappop, heappush

import numpy as np

from coopcache.ids import ChunkId
from testbed.simulator.caches.base import Cache, Queue


class Belady(Cache):
    """Optimal for chunks of one size. `future` is every request that it will see, in order."""

    def __init__(self, capacity: int, future: Sequence[ChunkId]) -> None:
        self._held = Queue()
        super().__init__(capacity, self._held)
        chunks = np.asarray(future, np.uint64)
        order = np.argsort(chunks, kind="stable")
        repeats = chunks[order[1:]] == chunks[order[:-1]]
        next_uses = np.full(len(chunks), len(chunks))
        next_uses[order[:-1][repeats]] = order[1:][repeats]
        self._next_uses = map(int, next_uses)
        self._next_use = 0
        self._due: dict[ChunkId, int] = {}
        self._latest_first: list[tuple[int, ChunkId]] = []

    def step(self) -> None:
        """Comes before each request."""
        self._next_use = next(self._next_uses)

    def hit(self, chunk: ChunkId, now: float, times: int = 1) -> None:
        self._expect(chunk, self._next_use)

    def forget(self, chunk: ChunkId) -> None:
        super().forget(chunk)
        del self._due[chunk]

    def _insert(self, chunk: ChunkId, size: int) -> list[ChunkId] | None:
        victims: dict[ChunkId, tuple[int, int]] = {}
        while self.used + size > self.capacity:
            victim = self._victim()
            if self._due[victim] <= self._next_use:
                for spared, (room, due) in victims.items():
                    self._held.add(spared, room)
                    self._expect(spared, due)
                return None
            victims[victim] = self._held.sizes[victim], self._due[victim]
            self.forget(victim)
        self._held.add(chunk, size)
        self._expect(chunk, self._next_use)
        return list(victims)

    def _victim(self) -> ChunkId:
        heap = self._latest_first
        while self._due.get(heap[0][1]) != -heap[0][0]:
            heappop(heap)
        return heap[0][1]

    def _expect(self, chunk: ChunkId, due: int) -> None:
        self._due[chunk] = due
        heappush(self._latest_first, (-due, chunk))
        # Each hit leaves an entry that is out of date, and would never come to the top.
        if len(self._latest_first) > 4 * len(self._due):
            self._latest_first = [(-due, chunk) for chunk, due in self._due.items()]
            heapify(self._latest_first)
