"""Fits a model of demand in which every request foretells others, as in a Hawkes process.

The chance that the next request is for a given chunk at a given edge is a weighted sum of the
chunk's shares of the fading request counts: the cluster's, and that edge's own. The weights and
the half-life are those under which the logged requests were most likely, each given only the ones
before it. Only shares are forecast, so that a busy hour is not mistaken for a change of taste.

A request counts by its chunk's size. The aim is bytes, and large chunks are seldom asked for in
the pattern of the small ones that outnumber them.
"""

from math import log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from coopcache.model.decay import SCALE_STEP, SCALES
from coopcache.model.positions import MOST_CHUNKS, position

_Floats = NDArray[np.float64]
_Column = tuple[_Floats, float]
"""A predictor's value at each repeated request, and its sum over all that could have been made."""

_FEWEST_REPEATS = 20
# Candidate half-lives form a ladder, on which each one's shorter time scales are rungs too.
_RUNGS_PER_SCALE = 2
_RUNG = SCALE_STEP ** (1 / _RUNGS_PER_SCALE)
_MOST_RUNGS = 10
_NEWTON_STEPS = 6
# Log-likelihoods closer than this are a tie, which the half-life nearest the present one wins.
_TIE = 2.0
# After this many mean lives, nothing is left of a count.
_APART = 32.0
# The plain count of the cluster's requests has as much say as the evidence of this many objects.
_PRIOR_OBJECTS = 3.0


class Model(NamedTuple):
    half_life: float
    cluster_weights: tuple[float, ...]
    local_weights: tuple[float, ...]


def fit(events: NDArray[np.void], interval: float, present: float) -> Model | None:
    """`interval` is a report's length, and `present` the half-life in use. None if too early."""
    if len(events) - len(np.unique(events["chunk"])) < _FEWEST_REPEATS:
        return None
    history = _History(events)
    shortest = SCALE_STEP * interval
    # No log can tell apart half-lives that are far longer than itself.
    highest = round(log(max(4 * history.span, shortest) / present, _RUNG))
    lowest = max(round(log(shortest / present, _RUNG)), highest - _MOST_RUNGS)
    columns: dict[int, tuple[_Column, _Column]] = {}
    fits = {}
    for rung in {0, *range(lowest, highest + 1)}:
        scales = [rung - scale * _RUNGS_PER_SCALE for scale in range(SCALES)]
        for missing in set(scales) - columns.keys():
            columns[missing] = history.columns(present * _RUNG**missing)
        cluster, local = zip(*(columns[scale] for scale in scales), strict=True)
        fits[rung] = _likeliest([*cluster, *local, history.constant()], history.repeat_sizes)
    best = max(likelihood for likelihood, _ in fits.values())
    rung = min((rung for rung in fits if fits[rung][0] >= best - _TIE), key=abs)
    fitted = fits[rung][1][:-1]
    plain = np.eye(len(fitted))[0] * fitted.sum()
    doubt = _PRIOR_OBJECTS / (_PRIOR_OBJECTS + history.objects)
    weights = (fitted + doubt * (plain - fitted)).tolist()
    return Model(present * _RUNG**rung, tuple(weights[:SCALES]), tuple(weights[SCALES:]))


class _History:
    """The log in order of time. A chunk's first request is foretold by nothing, and left out."""

    def __init__(self, events: NDArray[np.void]) -> None:
        events = events[np.argsort(events["time"], kind="stable")]
        self._times = events["time"] - events["time"][0]
        self.span = float(self._times[-1])
        ids, self._firsts, chunks = np.unique(
            events["chunk"], return_index=True, return_inverse=True
        )
        edges = events["edge"]
        self._repeats = np.delete(np.arange(len(events)), self._firsts)
        self._sizes: _Floats = events["size"].astype(float)
        self._sizes /= self._sizes.mean()
        self.repeat_sizes = self._sizes[self._repeats]
        self._shares = np.bincount(edges, self._sizes)[edges[self._repeats]] / len(events)
        _, objects = np.unique(
            [position(chunk) // MOST_CHUNKS for chunk in ids.tolist()], return_inverse=True
        )
        evidence = np.bincount(objects[chunks[self._repeats]], self.repeat_sizes)
        self.objects = float(evidence.sum() ** 2 / (evidence @ evidence))
        """How many equal objects the repeats are worth. One object's chunks all tell the same."""
        self._by_chunk = _Groups(chunks)
        self._by_pair = _Groups(chunks * (int(edges.max()) + 1) + edges)

    def constant(self) -> _Column:
        """A chance that all known chunks share, which ranks none above another."""
        onward = np.cumsum(self._sizes[::-1])[::-1]
        return self._shares, float((self._sizes * onward)[self._firsts].sum())

    def columns(self, half_life: float) -> tuple[_Column, _Column]:
        """For the cluster's count and for the local one."""
        lives = self._times * (log(2) / half_life)
        totals = np.exp(np.logaddexp.accumulate(lives + np.log(self._sizes)) - lives)
        # At each request, the earlier ones hold all of the total but its own part.
        exposure = float((self._sizes * (1 - self._sizes / totals)).sum())
        repeats = self._repeats
        cluster = self._by_chunk.counts_before(lives)[repeats] * self._shares
        local = self._by_pair.counts_before(lives)[repeats]
        return (cluster / totals[repeats], exposure), (local / totals[repeats], exposure)


class _Groups:
    def __init__(self, groups: NDArray[np.intp]) -> None:
        self._order = np.argsort(groups, kind="stable")
        self._begins = np.diff(groups[self._order], prepend=-1) != 0

    def counts_before(self, lives: _Floats) -> _Floats:
        """For each request, the faded count of the earlier ones in its group."""
        lives = lives[self._order]
        # With the groups laid far apart on one time line, a single running sum serves them all.
        gaps = np.where(self._begins, np.inf, np.diff(lives, prepend=0.0))
        line = np.cumsum(np.minimum(gaps, _APART))
        counts = np.empty(len(lives))
        counts[self._order] = np.maximum(np.expm1(np.logaddexp.accumulate(line) - line), 0)
        return counts


def _likeliest(columns: list[_Column], sizes: _Floats) -> tuple[float, _Floats]:
    """The best log-likelihood of a Poisson mixture, and its weights, of which none is negative."""
    values, exposures = (np.array(part) for part in zip(*columns, strict=True))
    kinds, repeats = len(values), float(sizes.sum())
    weights = sizes / repeats
    # Scaled so, each weight is the part of the repeats that its column explains.
    scale = repeats / np.maximum(exposures, 1.0)
    values *= scale[:, None]
    parts = np.full(kinds, 1 / kinds)
    likelihood = float(np.log(parts @ values) @ weights) - 1
    for _ in range(_NEWTON_STEPS):
        relative = values / (parts @ values)
        curvature = relative * weights @ relative.T
        root = np.linalg.cholesky(curvature + np.eye(kinds) * 1e-7 * np.trace(curvature))
        target = nnls(root.T, np.linalg.solve(root, 2 * relative @ weights - 1), maxiter=200)[0]
        # Stopping short of the target keeps every request possible.
        for step in (0.99, 0.5, 0.1):
            trial = parts + step * (target - parts)
            gain = float(np.log(trial @ values) @ weights - trial.sum()) - likelihood
            if gain > 0:
                parts, likelihood = trial, likelihood + gain
                break
        if gain * repeats < 0.1:
            break
    return likelihood * repeats, parts * scale
