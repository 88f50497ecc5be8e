"""Decaying request counts by chunk, in flat arrays."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.placement.instance import Floats, Ints, locate

ChunkIds = NDArray[np.uint64]
_FORGOTTEN = 0.01


@dataclass(eq=False)
class Counts:
    """`chunks` ascend. `values` has a column for each, and a row for each rate of decay."""

    chunks: ChunkIds
    sizes: Ints
    values: Floats

    @classmethod
    def empty(cls, rows: int = 1) -> "Counts":
        return cls(np.empty(0, np.uint64), np.empty(0, np.int64), np.empty((rows, 0)))

    @classmethod
    def total(cls, parts: "list[Counts]") -> "Counts":
        """Sums one-row parts, which may be unsorted and repeat chunks. The last size stands."""
        chunks = np.concatenate([part.chunks for part in parts])
        if not len(chunks):
            return cls.empty()
        order = np.argsort(chunks)
        chunks = chunks[order]
        firsts = np.flatnonzero(np.append(True, chunks[1:] != chunks[:-1]))
        values = np.concatenate([part.values[0] for part in parts])[order]
        sizes = np.concatenate([part.sizes for part in parts])[np.maximum.reduceat(order, firsts)]
        return cls(chunks[firsts], sizes, np.add.reduceat(values, firsts)[None])

    def __len__(self) -> int:
        return len(self.chunks)

    def look_up(self, chunks: ChunkIds, rows: slice = slice(None)) -> Floats:
        found, places = locate(self.chunks, chunks)
        values = np.zeros((len(self.values[rows]), len(chunks)))
        values[:, found] = self.values[rows, places]
        return values

    def add(self, batch: "Counts") -> None:
        """Adds a result of `total` to every row."""
        places, new = np.searchsorted(self.chunks, batch.chunks), np.ones(len(batch), bool)
        if len(self):
            new = self.chunks.take(places, mode="clip") != batch.chunks
        if new.any():
            places += np.cumsum(new) - new
            self._make_room(places[new])
            self.chunks[places] = batch.chunks
        self.sizes[places] = batch.sizes
        for row in self.values:
            row[places] += batch.values[0]

    def _make_room(self, gaps: Ints) -> None:
        """`gaps` are the places that the new columns will have."""
        is_old = np.ones(len(self) + len(gaps), bool)
        is_old[gaps] = False
        old, before = np.flatnonzero(is_old), (self.chunks, self.sizes, *self.values)
        self.chunks, self.sizes = np.empty(len(is_old), np.uint64), np.empty(len(is_old), np.int64)
        self.values = np.zeros((len(self.values), len(is_old)))
        for row, earlier in zip((self.chunks, self.sizes, *self.values), before, strict=True):
            row[old] = earlier

    def trim(self, limit: int, row: int = 0) -> None:
        """Forgets chunks that have faded, and those lowest in `row` beyond the limit."""
        kept = self.values.max(axis=0) > _FORGOTTEN
        if np.count_nonzero(kept) > limit:
            # A tenth more than needed, so that the next batches fit without another cut.
            surplus = len(self) - (limit - limit // 10)
            kept[np.argpartition(self.values[row], surplus - 1)[:surplus]] = False
        if not kept.all():
            self.chunks, self.sizes = self.chunks[kept], self.sizes[kept]
            self.values = self.values.compress(kept, axis=1)
