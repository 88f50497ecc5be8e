"""Which entry a full mapping table gives up."""

from collections import OrderedDict
from collections.abc import Callable
from heapq import heappop, heappush
from typing import Protocol

from coopcache.ids import ChunkId

_ID_BITS = 64
_ID_MASK = 2**_ID_BITS - 1
_RANK_STEPS = 1024
_MOST_RERANKS = 32


class Replacement(Protocol):
    def add(self, chunk: ChunkId) -> ChunkId | None:
        """Takes a new entry in, and names the older one that must go for it."""

    def touch(self, chunk: ChunkId) -> None: ...

    def remove(self, chunk: ChunkId) -> None: ...


class LeastRecent:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._order: OrderedDict[ChunkId, None] = OrderedDict()

    def add(self, chunk: ChunkId) -> ChunkId | None:
        self._order[chunk] = None
        return self._order.popitem(last=False)[0] if len(self._order) > self._limit else None

    def touch(self, chunk: ChunkId) -> None:
        self._order.move_to_end(chunk)

    def remove(self, chunk: ChunkId) -> None:
        del self._order[chunk]


class LeastFrequent:
    """Gives up the entry of lowest rank. Ranks only rise, so the heap learns of them late."""

    def __init__(self, limit: int, rank: Callable[[ChunkId], float]) -> None:
        self._limit = limit
        self._rank = rank
        # Rank and ID share one integer, at half the memory of a pair.
        self._heap: list[int] = []
        self._removed: set[ChunkId] = set()

    def add(self, chunk: ChunkId) -> ChunkId | None:
        if chunk in self._removed:
            self._removed.remove(chunk)
            return None
        victim = self._pop() if len(self._heap) >= self._limit else None
        heappush(self._heap, self._key(chunk))
        return victim

    def touch(self, chunk: ChunkId) -> None:
        pass

    def remove(self, chunk: ChunkId) -> None:
        self._removed.add(chunk)

    def _key(self, chunk: ChunkId) -> int:
        return int(self._rank(chunk) * _RANK_STEPS) << _ID_BITS | chunk

    def _pop(self) -> ChunkId | None:
        heap = self._heap
        reranked: list[int] = []
        while heap and len(reranked) < _MOST_RERANKS:
            chunk = heap[0] & _ID_MASK
            if chunk in self._removed:
                self._removed.remove(chunk)
                heappop(heap)
                victim = None
                break
            if reranked and reranked[0] <= heap[0]:
                victim = heappop(reranked) & _ID_MASK
                break
            heappop(heap)
            heappush(reranked, self._key(chunk))
        else:
            victim = heappop(reranked) & _ID_MASK
        for key in reranked:
            heappush(heap, key)
        return victim
