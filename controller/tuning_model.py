"""Fits a model of demand in which every request foretells others: a Hawkes process.

A chunk's request rate at an edge is a weighted sum of its fading request counts: the cluster's,
times the edge's share of all requests, and the edge's own. The weights and the half-life are
those under which the logged requests were most likely, each given only the ones before it.
"""

from math import log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coopcache.decay import SCALE_STEP, SCALES

Floats = NDArray[np.float64]
CAP = 64
"""A chunk is followed for this many requests, so that the fit is to those in doubt."""
_RUNGS_PER_STEP = 2
_NEWTON_STEPS = 6
# Log-likelihoods closer than this are a tie, which the half-life nearest the present one wins.
TIE = 2.0
_LONGEST = 60 * 86400.0
# In units of the mean life of a count: beyond this, nothing of it is left.
_FORGOTTEN = 30.0


class Model(NamedTuple):
    half_life: float
    cluster_weights: tuple[float, ...]
    local_weights: tuple[float, ...]


def fit(
    events: NDArray[np.void], start: float, now: float, interval: float, present: float
) -> Model | None:
    """`interval` is a report's length, and `present` the half-life in use. None if too early."""
    history = _History(events, start, now)
    if history.repeats < 20:
        return None
    ratio = SCALE_STEP ** (1 / _RUNGS_PER_STEP)
    spread = _RUNGS_PER_STEP * (SCALES - 1)
    # Rungs count from the present half-life, so that it is always a candidate.
    lowest = min(round(log(8 * interval / present, ratio)), 0)
    highest = max(round(log(min(4 * (now - start), _LONGEST) / present, ratio)), 0)
    columns = {
        rung: history.columns(present * ratio**rung) for rung in range(lowest - spread, highest + 1)
    }
    fits = {}
    for rung in range(lowest, highest + 1):
        used = [
            columns[rung - scale * _RUNGS_PER_STEP][kind]
            for kind in (0, 1)
            for scale in range(SCALES)
        ]
        rates, exposures = zip(*used, history.constant(), strict=True)
        fits[rung] = _likeliest(np.array(rates), np.array(exposures))
    best = max(likelihood for likelihood, _ in fits.values())
    rung = min((rung for rung in fits if fits[rung][0] >= best - TIE), key=abs)
    weights = fits[rung][1].tolist()
    return Model(present * ratio**rung, tuple(weights[:SCALES]), tuple(weights[SCALES:-1]))


class _History:
    """The log by chunk and then by time. A chunk's first request is foretold by nothing."""

    def __init__(self, events: NDArray[np.void], start: float, now: float) -> None:
        events = events[np.lexsort((events["time"], events["chunk"]))]
        _, first, chunk, counts = np.unique(
            events["chunk"], return_index=True, return_inverse=True, return_counts=True
        )
        span = now - start
        time = np.clip(events["time"] - start, span * 1e-6, span)
        place = np.arange(len(events)) - first[chunk]
        ends = np.where(counts >= CAP, time[np.minimum(first + CAP, len(time)) - 1], span)
        followed = place < CAP
        edge = events["edge"][followed]
        self._time, self._end = time[followed], ends[chunk[followed]]
        self._repeat = place[followed] > 0
        self.repeats = int(self._repeat.sum())
        self._share = (np.bincount(edge) / max(len(edge), 1))[edge][self._repeat]
        pair = chunk[followed] * (edge.max(initial=0) + 1) + edge
        self._by_pair = np.argsort(pair, kind="stable")
        self._chunk_runs = _runs(chunk[followed])
        self._pair_runs = _runs(pair[self._by_pair])

    def constant(self) -> tuple[Floats, float]:
        """A rate that all known chunks share, which ranks none above another."""
        return self._share, float((self._end - self._time)[~self._repeat].sum())

    def columns(self, half_life: float) -> tuple[tuple[Floats, float], tuple[Floats, float]]:
        """For the cluster's and the local count: its rate at each repeat, and its integral."""
        life = half_life / log(2)
        time, end = self._time / life, self._end / life
        # While the log is younger than a count's life, the count is short by this factor.
        filled = -np.expm1(-time)
        skipped = np.maximum(time - _FORGOTTEN, 0)
        early, late = time - skipped, end - skipped
        exposure = np.exp(early) * (np.log1p(-np.exp(-late)) - np.log1p(-np.exp(-early)))
        cluster = _counts_before(time, self._chunk_runs)
        local = np.empty_like(cluster)
        local[self._by_pair] = _counts_before(time[self._by_pair], self._pair_runs)
        scale = 1 / (life * filled[self._repeat])
        total = float(exposure.sum())
        return (cluster[self._repeat] * scale * self._share, total), (
            local[self._repeat] * scale,
            total,
        )


def _runs(groups: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """The rows that come second in their group, those that come third, and so on."""
    place = np.arange(len(groups)) - np.searchsorted(groups, groups)
    order = np.argsort(place, kind="stable")
    return np.split(order, np.cumsum(np.bincount(place))[:-1])[1:]


def _counts_before(time: Floats, runs: list[NDArray[np.intp]]) -> Floats:
    left = np.exp(-np.minimum(np.abs(np.diff(time, prepend=0.0)), _FORGOTTEN))
    counts = np.zeros(len(time))
    for rows in runs:
        counts[rows] = (counts[rows - 1] + 1) * left[rows]
    return counts


def _likeliest(rates: Floats, exposures: Floats) -> tuple[float, Floats]:
    """The best log-likelihood of a Poisson mixture, and its weights, of which none is negative."""
    from scipy.optimize import nnls

    # Scaled so, each weight is the part of the repeats that its column explains.
    scale = rates.shape[1] / np.maximum(exposures, 1e-12)
    rates = rates * scale[:, None]
    parts = np.full(len(rates), 1 / len(rates))
    likelihood = float(np.log(parts @ rates).mean()) - 1
    for _ in range(_NEWTON_STEPS):
        relative = rates / (parts @ rates)
        curvature = relative @ relative.T / rates.shape[1]
        root = np.linalg.cholesky(curvature + np.eye(len(rates)) * 1e-7 * np.trace(curvature))
        target = nnls(root.T, np.linalg.solve(root, 2 * relative.mean(axis=1) - 1))[0]
        for step in (0.99, 0.5, 0.1):
            trial = parts + step * (target - parts)
            gain = float(np.log(trial @ rates).mean() - trial.sum()) - likelihood
            if gain > 0:
                parts, likelihood = trial, likelihood + gain
                break
        if gain * rates.shape[1] < 0.1:
            break
    return likelihood * rates.shape[1], parts * scale
