"""What a set of replicas covers, kept current as replicas come and go."""

import copy
from collections.abc import Iterable
from typing import Self

import numpy as np

from controller.placement.qos.problem import Flags, Floats

_ROWS_AT_ONCE = 512


class Coverage:
    """Weighted items, each of which counts once however many of the replicas cover it.

    Both sides of the greedy trade have this shape: nodes whose bound is met, and links that carry
    updates. `covers` has a row for each item and a column for each candidate.
    """

    def __init__(self, covers: Flags, weights: Floats, chosen: Flags) -> None:
        self._covers, self._weights = covers, weights
        self._times = np.count_nonzero(covers[:, chosen], axis=1)
        self.total = float(weights[self._times > 0].sum())
        self._gain = self._weigh(self._times == 0)
        self._loss = self._weigh(self._times == 1)

    def changed(self, candidates: Iterable[int], step: int) -> Self:
        """A copy with these candidates added (step 1) or removed (step -1)."""
        after = copy.copy(self)
        for candidate in candidates:
            items = self._covers[:, candidate]
            before, after._times = after._times, after._times + step * items
            fewer = np.minimum(before, after._times)
            flipped = items & (fewer == 0)
            weight = step * after._weigh(flipped)
            after.total += step * float(self._weights[flipped].sum())
            after._gain = after._gain - weight
            after._loss = after._loss + weight - step * after._weigh(items & (fewer == 1))
        return after

    def totals(self, candidates: Flags, step: int, pairs: bool) -> Floats:
        """The total after adding or removing each candidate, or each two different ones."""
        single = (self._gain if step > 0 else -self._loss)[candidates]
        if not pairs:
            return self.total + single
        # Two that are added gain a new item once; two that are removed lose what only they share.
        items = self._times == (0 if step > 0 else 2)
        covers = self._covers[items][:, candidates].astype(float)
        shared: Floats = (covers.T * self._weights[items]) @ covers
        return self.total + single[:, None] + single - shared

    def _weigh(self, items: Flags) -> Floats:
        """The weight of those of the items that each candidate covers."""
        rows = np.flatnonzero(items)
        weight = np.zeros(self._covers.shape[1])
        # The product copies its rows as floats, eight times their size.
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[start : start + _ROWS_AT_ONCE]
            weight += self._weights[some] @ self._covers[some]
        return weight
