"""Zipf-Mandelbrot demand, steady or with the aging of Borst, Gupta and Walid (2010)."""

import numpy as np
from numpy.typing import NDArray

from testbed.workloads.workload import Workload


def zipf_mandelbrot(objects: int, exponent: float, shift: float) -> NDArray[np.float64]:
    """The share of requests by rank, from the top: in proportion to (rank + shift)^-exponent."""
    weights = (np.arange(1, objects + 1, dtype=np.float64) + shift) ** -float(exponent)
    return weights / float(weights.sum())


class ZipfDemand:
    """Draws titles, numbered by age: the larger the number, the newer and the more popular."""

    def __init__(self, workload: Workload) -> None:
        self._workload = workload
        self._shares = zipf_mandelbrot(workload.objects, workload.zipf, workload.shift)
        self._bounds = np.cumsum(self._shares)[:-1]
        # A site's own ranking starts at a point of the common one that is that site's alone.
        self._turns = np.arange(1, workload.sites + 1) * workload.objects // (workload.sites + 1)

    def draw(
        self, random: np.random.Generator, positions: NDArray[np.int64]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The site and title of the requests at these positions of the run."""
        workload, count = self._workload, len(positions)
        site = random.integers(workload.sites, size=count)
        rank = np.searchsorted(self._bounds, random.random(count), side="right")
        own = random.random(count) < workload.skew
        title = workload.objects - 1 - (rank + own * self._turns[site]) % workload.objects
        if workload.kind == "aging":
            title += positions // workload.new_every
        return site, title

    def shares(self) -> NDArray[np.float64]:
        """By site and title, before any aging."""
        own = np.array([np.roll(self._shares, turn) for turn in self._turns])
        return ((1 - self._workload.skew) * self._shares + self._workload.skew * own)[:, ::-1]
