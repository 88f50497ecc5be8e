"""Counts the requests of one report interval in bounded memory."""

from coopcache.ids import ChunkId


class RequestCounter:
    """Exact up to `limit` distinct chunks. Past that it sheds the least requested half."""

    def __init__(self, limit: int = 16_384) -> None:
        self._limit = limit
        self._requests: dict[ChunkId, int] = {}
        self._sizes: dict[ChunkId, int] = {}

    def add(self, chunk: ChunkId, size: int, times: int = 1) -> None:
        requests = self._requests
        if chunk in requests:
            requests[chunk] += times
            return
        if len(requests) >= self._limit:
            self._shed()
        self._requests[chunk] = times
        self._sizes[chunk] = size

    def drain(self) -> tuple[dict[ChunkId, int], dict[ChunkId, int]]:
        """Requests and sizes, with the same keys in the same order. Counting starts anew."""
        counted = self._requests, self._sizes
        self._requests, self._sizes = {}, {}
        return counted

    def _shed(self) -> None:
        # The sort is stable, so of equal counts the newest stay: they have had the least time.
        by_count = sorted(self._requests, key=self._requests.__getitem__)
        for chunk in by_count[: (len(by_count) + 1) // 2]:
            del self._requests[chunk], self._sizes[chunk]
