"""The limits and the progress of one run of a solver."""

import math
import time
from collections.abc import Callable

PROVEN_GAP = 1e-7
"""A relative gap this small is rounding error, and counts as proof of the optimum."""


def relative_gap(cost: float, lower_bound: float) -> float:
    """The share of `cost` that a better answer might still save."""
    if math.isinf(cost):
        return 1.0
    return max(0.0, (cost - lower_bound) / cost) if cost else 0.0


class Search:
    """Tells a solver when to stop, and passes on how far it has come. Use one for each run."""

    def __init__(
        self,
        time_limit: float = math.inf,
        gap: float = 0.0,
        progress: Callable[["Search"], None] | None = None,
    ) -> None:
        self.wanted_gap = max(gap, PROVEN_GAP)
        self.cost = math.inf
        self.lower_bound = 0.0
        self.interrupted = False
        self._time_limit = time_limit
        self._progress = progress
        self._started = time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def time_left(self) -> float:
        return 0.0 if self.interrupted else max(0.0, self._time_limit - self.elapsed)

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.lower_bound)

    @property
    def is_over(self) -> bool:
        return self.gap <= self.wanted_gap or not self.time_left

    def note(self, cost: float = math.inf, lower_bound: float = 0.0) -> None:
        """Records the cost of an answer, or a bound that no answer can beat."""
        self.cost = min(self.cost, cost)
        self.lower_bound = min(self.cost, max(self.lower_bound, lower_bound))
        if self._progress:
            self._progress(self)
