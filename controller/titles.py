"""The popularity and length of whole objects, for operators and for QoS rules."""

import heapq
import math
from collections.abc import Mapping
from typing import NamedTuple

from coopcache.model.planning import Title

_HALF_LIFE = 300.0


class _Entry(NamedTuple):
    requests: float
    length: int
    at: float

    def requests_at(self, now: float) -> float:
        return float(self.requests * 0.5 ** (max(now - self.at, 0) / _HALF_LIFE))


class Titles:
    """At most `limit` titles under the guarded prefixes, and as many others."""

    def __init__(self, limit: int, guarded: tuple[str, ...]) -> None:
        self._limit = limit
        self._guarded = guarded
        self._entries: dict[str, _Entry] = {}
        self._trim_at = limit
        self._since = math.inf

    def add(self, titles: Mapping[str, Title], seconds: float, now: float) -> None:
        self._since = min(self._since, now - seconds)
        for key, (requests, length) in titles.items():
            if requests >= 0 and length >= 0:
                earlier = self._entries[key].requests_at(now) if key in self._entries else 0
                self._entries[key] = _Entry(earlier + requests, length, now)
        if len(self._entries) > self._trim_at:
            self._trim(now)

    def top(self, count: int, now: float) -> list[tuple[str, float, int]]:
        """The key, requests a second and length of the most requested."""
        watched = max(now - self._since, 1e-3)
        seconds = (1 - 0.5 ** (watched / _HALF_LIFE)) * _HALF_LIFE / math.log(2)
        rows = ((key, e.requests_at(now) / seconds, e.length) for key, e in self._entries.items())
        return heapq.nlargest(count, rows, key=lambda row: row[1])

    def known(self, now: float) -> dict[str, Title]:
        return {key: Title(round(e.requests_at(now)), e.length) for key, e in self._entries.items()}

    def watched(self, now: float) -> float:
        return max(now - self._since, 0.0)

    def _trim(self, now: float) -> None:
        groups: tuple[list[str], list[str]] = ([], [])
        for key in self._entries:
            groups[key.startswith(self._guarded)].append(key)
        for keys in groups:
            keys.sort(key=lambda key: -self._entries[key].requests_at(now))
            for key in keys[self._limit :]:
                del self._entries[key]
        self._trim_at = max(self._limit, len(self._entries) * 5 // 4)
