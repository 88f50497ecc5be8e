"""A bounded log of every request for a random sample of the chunks."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from coopcache.model.planning import Report

_EVENT = np.dtype([("time", "f8"), ("chunk", "u8"), ("edge", "i4"), ("size", "f4")])
_IDS = 2**64
# Mixing the ID keeps the sample apart from anything else that divides chunks by ID.
_MIX = 0xD6E8FEB86659FD93
_FEWEST_CHUNKS = 512
_HOG_SHARE = 1 / 32
_MOST_HOGS = 1024


class RequestSample:
    """When the log is full it forgets old requests if they no longer matter, else some chunks."""

    def __init__(self, limit: int) -> None:
        self.horizon = float("inf")
        """The seconds of history that are worth keeping."""
        self.added = 0
        self._limit = limit
        self._hog_requests = int(limit * _HOG_SHARE)
        self._threshold = _IDS
        self._log = np.empty(0, _EVENT)
        self._queue: list[tuple[float, float, int, int, int, int]] = []
        self._queued = 0
        self._hogs: deque[int] = deque(maxlen=_MOST_HOGS)
        self._random = np.random.default_rng(0)

    def add(self, report: Report, edge: int, now: float) -> None:
        # In a large cluster few chunks are in the sample, so they are picked out all at once.
        mixed = np.fromiter(report.chunks, np.uint64) * np.uint64(_MIX)
        for at in np.flatnonzero(mixed <= np.uint64(self._threshold - 1)).tolist():
            chunk, requests = report.chunks[at], report.requests[at]
            # A report may leave the sizes out.
            size = report.sizes[at] if at < len(report.sizes) else 1
            if chunk * _MIX % _IDS < self._threshold and requests > 0:
                requests = min(requests, self._hog_requests + 1)
                self._queue.append((now, report.seconds, chunk, edge, requests, max(size, 1)))
                self._queued += requests
                if self._queued > self._limit:
                    self.events()

    def events(self) -> NDArray[np.void]:
        """Rows of time, chunk, edge and size, in no order."""
        if self._queue:
            self._log = np.concatenate([self._log, self._spread()])
        while len(self._log) > self._limit:
            self._log = self._thinned(self._log)
        return self._log

    def _spread(self) -> NDArray[np.void]:
        """A report does not say when in its interval a request came, so that is drawn at random."""
        ends, seconds, chunks, edges, requests, sizes = zip(*self._queue, strict=True)
        self._queue, self._queued = [], 0
        events = np.empty(sum(requests), _EVENT)
        ago = np.repeat(seconds, requests) * self._random.random(len(events))
        events["time"] = np.repeat(ends, requests) - ago
        events["chunk"] = np.repeat(np.array(chunks, np.uint64), requests)
        events["edge"] = np.repeat(edges, requests)
        events["size"] = np.repeat(sizes, requests)
        events = events[~np.isin(events["chunk"], np.array(self._hogs, np.uint64))]
        self.added += len(events)
        return events

    def _thinned(self, log: NDArray[np.void]) -> NDArray[np.void]:
        chunks, counts = np.unique(log["chunk"], return_counts=True)
        hogs = chunks[counts > self._hog_requests]
        if len(chunks) < _FEWEST_CHUNKS or np.ptp(log["time"]) > self.horizon:
            return log[np.argsort(log["time"])[len(log) // 4 :]]
        if len(hogs):
            # Nobody doubts that these are worth keeping, and they crowd out those in doubt.
            self._hogs.extend(hogs.tolist())
            return log[~np.isin(log["chunk"], hogs)]
        self._threshold = self._threshold * 3 // 4
        sampled: NDArray[np.void] = log[log["chunk"] * np.uint64(_MIX) < np.uint64(self._threshold)]
        return sampled
