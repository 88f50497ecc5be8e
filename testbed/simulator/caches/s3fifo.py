"""S3-FIFO (Yang, Zhang, Qiu, Yue and Vinayak, SOSP 2023), with libCacheSim's default settings."""

from coopcache.ids import ChunkId
from testbed.simulator.caches.base import Cache, Queue

_SMALL_SHARE = 0.1
_GHOST_SHARE = 0.9
_HITS_TO_STAY = 2
_MOST_HITS = 3


class S3Fifo(Cache):
    """A chunk proves itself in a small queue, or by coming back soon after it failed to."""

    def __init__(self, capacity: int) -> None:
        self._small, self._main, self._ghosts = Queue(), Queue(), Queue()
        super().__init__(capacity, self._small, self._main)
        self._hits: dict[ChunkId, int] = {}
        self._has_filled = False

    def hit(self, chunk: ChunkId, now: float, times: int = 1) -> None:
        self._hits[chunk] = min(self._hits.get(chunk, 0) + times, _MOST_HITS)

    def forget(self, chunk: ChunkId) -> None:
        super().forget(chunk)
        self._hits.pop(chunk, None)

    def _insert(self, chunk: ChunkId, size: int) -> list[ChunkId]:
        came_back = chunk in self._ghosts.sizes
        if came_back:
            self._ghosts.remove(chunk)
        evicted = self._make_room(size)
        overflows = not self._has_filled and self._small.used >= _SMALL_SHARE * self.capacity
        (self._main if came_back or overflows else self._small).add(chunk, size)
        return evicted

    def _victim(self) -> ChunkId:
        small, main, ghosts, hits = self._small, self._main, self._ghosts, self._hits
        self._has_filled = True
        if main.used <= (1 - _SMALL_SHARE) * self.capacity:
            while small.sizes:
                chunk = small.oldest
                if hits.pop(chunk, 0) < _HITS_TO_STAY:
                    ghosts.add(chunk, small.sizes[chunk])
                    while ghosts.used > _GHOST_SHARE * self.capacity:
                        ghosts.remove(ghosts.oldest)
                    return chunk
                main.add(chunk, small.remove(chunk))
        while hits.get(chunk := main.oldest):
            hits[chunk] -= 1
            main.sizes.move_to_end(chunk)
        return chunk
