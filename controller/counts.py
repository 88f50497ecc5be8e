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
        found, places = locate(self.chunks, batch.chunks)
        self.values[:, places] += batch.values[:, found]
        self.sizes[places] = batch.sizes[found]
        if not found.all():
            new = ~found
            places = np.searchsorted(self.chunks, batch.chunks[new])
            self.chunks = np.insert(self.chunks, places, batch.chunks[new])
            self.sizes = np.insert(self.sizes, places, batch.sizes[new])
            self.values = np.insert(self.values, places, batch.values[:, new], axis=1)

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
