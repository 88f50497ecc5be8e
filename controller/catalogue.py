"""Between chunk IDs, which plans hold, and the item numbers of a placement problem."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from controller.counts import ChunkIds
from controller.placement.instance import Ints

_STEPS = 3


class Catalogue:
    def __init__(self, ascending: ChunkIds, places: Ints, items: Ints) -> None:
        """`places` are where the items' IDs stand in `ascending`, and `items` is the reverse."""
        self.ids = ascending[places]
        """By item."""
        self._ascending, self._items = ascending, items.astype(np.int32)
        self._shift = np.uint64(63 - (len(ascending) // 2).bit_length())

    def items(self, chunks: ChunkIds | Collection[int]) -> Ints:
        """Ascending, and without the chunks that are unknown."""
        if not len(chunks) or not len(self._ascending):
            return np.empty(0, np.int64)
        known = self._ascending
        wanted = chunks if isinstance(chunks, np.ndarray) else np.fromiter(chunks, np.uint64)
        # IDs are hashes, so their first bits say within a few steps where they stand.
        places = self._starts[(wanted >> self._shift).view(np.int64)]
        there = known.take(places, mode="clip")
        behind = np.flatnonzero(there < wanted)
        for step in range(_STEPS + 1):
            if step < _STEPS:
                places[behind] += 1
            else:
                places[behind] = np.searchsorted(known, wanted[behind])
            there[behind] = known.take(places[behind], mode="clip")
            behind = behind[there[behind] < wanted[behind]]
        return np.sort(self._items[places[there == wanted]]).astype(np.int64, copy=False)

    @cached_property
    def _starts(self) -> NDArray[np.int32]:
        buckets = (self._ascending >> self._shift).view(np.int64)
        counts = np.bincount(buckets + 1, minlength=2 ** (64 - int(self._shift)))
        return np.cumsum(counts, dtype=np.int32)
