"""The popularity and length of whole objects, for operators and for QoS rules."""

import heapq
import math
from collections.abc import Mapping

from coopcache.model.planning import Title

_HALF_LIFE = 300.0
_RESCALE_EVERY = 10 * _HALF_LIFE


class Titles:
    """At most `limit` titles under the guarded prefixes, and as many others."""

    def __init__(self, limit: int, guarded: tuple[str, ...]) -> None:
        self._limit = limit
        self._guarded = guarded
        # A request weighs double that of a half-life before, so no count has to be faded.
        self._weights: dict[str, float] = {}
        self._lengths: dict[str, int] = {}
        self._epoch: float | None = None
        self._trim_at = limit
        self._since = math.inf

    def add(self, titles: Mapping[str, Title], seconds: float, now: float) -> None:
        self._since = min(self._since, now - seconds)
        weight = self._weight(now)
        weights, lengths = self._weights, self._lengths
        for key, (requests, length) in titles.items():
            if requests >= 0 and length >= 0:
                weights[key], lengths[key] = weights.get(key, 0.0) + requests * weight, length
        if len(weights) > self._trim_at:
            self._trim()

    def top(self, count: int, now: float) -> list[tuple[str, float, int]]:
        """The key, requests a second and length of the most requested."""
        watched = max(now - self._since, 1e-3)
        seconds = (1 - 0.5 ** (watched / _HALF_LIFE)) * _HALF_LIFE / math.log(2)
        unit = self._weight(now) * seconds
        keys = heapq.nlargest(count, self._weights, key=self._weights.__getitem__)
        return [(key, self._weights[key] / unit, self._lengths[key]) for key in keys]

    def known(self, now: float) -> dict[str, Title]:
        unit = self._weight(now)
        return {k: Title(round(w / unit), self._lengths[k]) for k, w in self._weights.items()}

    def watched(self, now: float) -> float:
        return max(now - self._since, 0.0)

    def _weight(self, now: float) -> float:
        """Of a request made now. The weights are scaled back long before they could overflow."""
        if self._epoch is None or now - self._epoch > _RESCALE_EVERY:
            left = 0.5 ** ((now - self._epoch) / _HALF_LIFE) if self._epoch is not None else 1.0
            self._weights = {key: weight * left for key, weight in self._weights.items()}
            self._epoch = now
        return float(2 ** ((now - self._epoch) / _HALF_LIFE))

    def _trim(self) -> None:
        groups: tuple[list[str], list[str]] = ([], [])
        for key in self._weights:
            groups[key.startswith(self._guarded)].append(key)
        for keys in groups:
            keys.sort(key=self._weights.__getitem__, reverse=True)
            for key in keys[self._limit :]:
                del self._weights[key], self._lengths[key]
        self._trim_at = max(self._limit, len(self._weights) * 5 // 4)
