"""Counts what viewers ask for: chunks for the policy and the plan, titles for people and QoS."""

import asyncio
import heapq
import time
from dataclasses import dataclass

from coopcache.planning import Title
from edge_node.cooperation.cooperator import Cooperator
from edge_node.path.ask import Ask, Role
from edge_node.store.hot import Chunk
from edge_node.store.record import Record
from edge_node.store.store import Store

_TRACKED = 4096
_REPORTED = 64
_GATHER_FOR = 0.05


Piece = tuple[Chunk, int, int]
"""A chunk, and where the wanted bytes start and stop in it."""


@dataclass(slots=True, eq=False)
class Hit:
    """A request that stored chunks answer in full."""

    record: Record
    pieces: list[Piece]


class Demand:
    def __init__(
        self, cooperator: Cooperator, store: Store, chunk_size: int, ruled: tuple[str, ...]
    ) -> None:
        """Titles under the `ruled` prefixes are always reported."""
        self._cooperator = cooperator
        self._chunk_size = chunk_size
        self._ruled = ruled
        self._titles: dict[Record, int] = {}
        self._store = store
        self._hits: dict[Hit, int] = {}
        store.before_admitting = self.flush

    def hit(self, hit: Hit) -> None:
        """Repeats reach the policy together, a moment later."""
        hits = self._hits
        if not hits:
            asyncio.get_running_loop().call_later(_GATHER_FOR, self.flush)
        hits[hit] = hits.pop(hit, 0) + 1

    def flush(self) -> None:
        now, hits, self._hits = time.monotonic(), self._hits, {}
        for hit, times in hits.items():
            self.title(hit.record, times)
            for chunk, _, _ in hit.pieces:
                if chunk.id in self._store.index:
                    self._store.policy.hit(chunk.id, now, times)
                self._cooperator.requested(chunk.id, chunk.size, now, False, times)

    def chunk(self, ask: Ask, record: Record, index: int, looked_up: bool = False) -> None:
        """Counts once, whether the fill or the reader comes first."""
        if ask.role is Role.VIEWER and index not in ask.counted:
            ask.counted.add(index)
            size = record.footprint(index, self._chunk_size)
            self._cooperator.requested(record.chunk(index), size, time.monotonic(), looked_up)

    def title(self, record: Record, requests: int = 1) -> None:
        titles = self._titles
        if record in titles:
            titles[record] += requests
        elif len(titles) < _TRACKED or record.key.startswith(self._ruled):
            titles[record] = requests

    def drain_titles(self) -> dict[str, Title]:
        counts, self._titles = self._titles, {}
        top = set(heapq.nlargest(_REPORTED, counts, key=counts.__getitem__))
        titles: dict[str, Title] = {}
        for record, requests in counts.items():
            wanted = record in top or record.key.startswith(self._ruled)
            if wanted and record.status == 200 and record.length is not None:
                earlier = titles.get(record.key, Title(0, 0)).requests
                titles[record.key] = Title(earlier + requests, record.length)
        return titles
