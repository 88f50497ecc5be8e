"""Counts what viewers ask for: chunks for the policy and the plan, titles for people and QoS."""

import asyncio
import heapq
import time

from coopcache.ids import ChunkId
from coopcache.model.planning import Title
from edge_node.catalog.prepared_hits import PreparedHit
from edge_node.cooperation.cooperator import Cooperator
from edge_node.store.hot import Piece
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
        self._titles: dict[str, int] = {}
        self._latest: dict[str, Record | PreparedHit] = {}
        self._store = store
        self._hits: dict[tuple[ChunkId, int], int] = {}
        """By ID and size, since a chunk itself would keep its file open."""
        self._timer: asyncio.TimerHandle | None = None
        store.before_admitting = self.flush

    def hit(self, hit: PreparedHit, pieces: list[Piece]) -> None:
        """Repeats reach the policy together, a moment later."""
        self.title(hit)
        hits = self._hits
        for chunk, _, _ in pieces:
            named = chunk.id, chunk.size
            hits[named] = hits.pop(named, 0) + 1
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
        for (chunk, size), times in hits.items():
            if chunk in stored:
                policy.hit(chunk, now, times)
            requested(chunk, size, now, False, times)

    def chunk(self, record: Record, index: int, looked_up: bool) -> None:
        size = record.footprint(index, self._chunk_size)
        self._cooperator.requested(record.chunk(index), size, time.monotonic(), looked_up)

    def title(self, record: Record | PreparedHit) -> None:
        titles, key = self._titles, record.key
        if record.status == 200 and (
            key in titles or len(titles) < _TRACKED or key.startswith(self._ruled)
        ):
            titles[key] = titles.get(key, 0) + 1
            self._latest[key] = record

    def drain_titles(self) -> dict[str, Title]:
        counts, latest = self._titles, self._latest
        self._titles, self._latest = {}, {}
        top = set(heapq.nlargest(_REPORTED, counts, key=counts.__getitem__))
        return {
            key: Title(counts[key], record.length)
            for key, record in latest.items()
            if (key in top or key.startswith(self._ruled)) and record.length is not None
        }
