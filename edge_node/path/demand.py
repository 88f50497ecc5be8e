"""Counts what viewers ask for: chunks for the policy and the plan, titles for people and QoS."""

import asyncio
import heapq
import time

from coopcache.planning import Title
from edge_node.cooperation.cooperator import Cooperator
from edge_node.path.ask import Ask, Role
from edge_node.path.summaries import Summary
from edge_node.store.hot import Chunk, Piece
from edge_node.store.record import Record
from edge_node.store.store import Store

_TRACKED = 4096
_REPORTED = 64
_GATHER_FOR = 0.5
# Bounds the pause that counting them makes.
_MOST_GATHERED = 512


class Demand:
    def __init__(
        self, cooperator: Cooperator, store: Store, chunk_size: int, ruled: tuple[str, ...]
    ) -> None:
        """Titles under the `ruled` prefixes are always reported."""
        self._cooperator = cooperator
        self._chunk_size = chunk_size
        self._ruled = ruled
        self._titles: dict[Record | Summary, int] = {}
        self._store = store
        self._hits: dict[Chunk, int] = {}
        self._timer: asyncio.TimerHandle | None = None
        store.before_admitting = self.flush

    def hit(self, summary: Summary, pieces: list[Piece]) -> None:
        """Repeats reach the policy together, a moment later."""
        self.title(summary)
        hits = self._hits
        for chunk, _, _ in pieces:
            hits[chunk] = hits.pop(chunk, 0) + 1
        if len(hits) >= _MOST_GATHERED:
            self.flush()
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_GATHER_FOR, self._flush_on_time)

    def _flush_on_time(self) -> None:
        self._timer = None
        self.flush()

    def flush(self) -> None:
        now, hits, self._hits = time.monotonic(), self._hits, {}
        stored, policy, requested = (
            self._store.index,
            self._store.policy,
            self._cooperator.requested,
        )
        for chunk, times in hits.items():
            if chunk.id in stored:
                policy.hit(chunk.id, now, times)
            requested(chunk.id, chunk.size, now, False, times)

    def chunk(self, ask: Ask, record: Record, index: int, looked_up: bool = False) -> None:
        """Counts once, whether the fill or the reader comes first."""
        if ask.role is Role.VIEWER and index not in ask.counted:
            ask.counted.add(index)
            size = record.footprint(index, self._chunk_size)
            self._cooperator.requested(record.chunk(index), size, time.monotonic(), looked_up)

    def title(self, record: Record | Summary) -> None:
        titles = self._titles
        if record in titles:
            titles[record] += 1
        elif len(titles) < _TRACKED or record.key.startswith(self._ruled):
            titles[record] = 1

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
