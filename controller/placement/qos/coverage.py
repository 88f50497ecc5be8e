"""What a set of replicas covers, kept current as replicas come and go."""

import copy
from typing import Self

import numpy as np
from numpy.typing import NDArray

from controller.placement.qos.problem import Flags, Floats

_ROWS_AT_ONCE = 512
_NONE_OR_ONE = np.array([[0], [1]])


class Coverage:
    """Weighted items, each of which counts once however many of the replicas cover it.

    Both sides of the greedy trade have this shape: nodes whose bound is met, and links that carry
    updates. `covers` has a row for each item and a column for each candidate.
    """

    def __init__(self, covers: Flags, weights: Floats, chosen: Flags) -> None:
        self._covers, self._weights = covers, weights
        self._times = np.count_nonzero(covers[:, chosen], axis=1)
        self.total = float(weights[self._times > 0].sum())
        self._by_times = self._weigh(np.arange(len(weights)), self._times)
        """What each candidate covers of the items now covered by none, and by one."""

    def changed(self, candidate: int, step: int) -> Self:
        """A copy with the candidate added (step 1) or removed (step -1)."""
        after, items = copy.copy(self), self._covers[:, candidate]
        after._times = self._times + step * items
        fewer = self._times if step > 0 else after._times
        affected = (items & (fewer < 2)).nonzero()[0]
        if len(affected):
            moved = step * self._weigh(affected, fewer)
            after.total += float(moved[0, candidate])
            after._by_times = self._by_times - moved
            after._by_times[1] += moved[0]
        return after

    def changes(self, step: int) -> Floats:
        """What adding or removing each candidate alone would do to the total."""
        return np.asarray(self._by_times[0] if step > 0 else -self._by_times[1])

    def totals(self, candidates: Flags, step: int, pairs: bool) -> Floats:
        """The total after adding or removing each candidate, or each two different ones."""
        single = self.changes(step)[candidates]
        if not pairs:
            return self.total + single
        # Two that are added gain a new item once; two that are removed lose what only they share.
        items = self._times == (0 if step > 0 else 2)
        covers = self._covers[items][:, candidates].astype(float)
        shared: Floats = (covers.T * self._weights[items]) @ covers
        return (self.total + single)[:, None] + single - shared

    def _weigh(self, items: NDArray[np.intp], times: NDArray[np.intp]) -> Floats:
        """[0 or 1, candidate]: the weight it covers of those items whose `times` is 0, or 1."""
        weight = np.zeros((2, self._covers.shape[1]))
        # The product copies its rows as floats, eight times their size.
        for start in range(0, len(items), _ROWS_AT_ONCE):
            some = items[start : start + _ROWS_AT_ONCE]
            weight += (self._weights[some] * (times[some] == _NONE_OR_ONE)) @ self._covers[some]
        return weight
