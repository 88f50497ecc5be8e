"""Demand shaped like that of a video service.

Titles are released all the time and fade (a shot-noise process). A view may set off a burst of
others at its site. The constants are fitted to the statistics listed in docs/traces.md.
"""

from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

DAY = 86_400.0
NATURAL_RATE = 300_000 / (14 * DAY)

_RELEASES_A_DAY = 8300
_APPEAL_SPREAD = 3.1
"""The deviation of the logarithm of a title's total views."""
_LIFE_DAYS, _LIFE_SPREAD = 5.5, 2.5
_BACK_CATALOGUE_DAYS = 60
_BURST_CHANCE, _BURST_TAIL, _LARGEST_BURST = 0.095, 1.6, 60
_BURST_GAP_SECONDS, _BURST_GAP_SPREAD = 4500.0, 1.3
_BUSY_HOUR, _BUSY_SWING = 21, 0.9
_LARGEST_SITE = 3.7
_SIZE_SPREAD = 0.7
_WATCH_TO_END = 0.3
_GOLDEN = (5**0.5 - 1) / 2


def arrivals(
    random: np.random.Generator, count: int, sites: int
) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
    """The time, site and title of each of `count` requests, in order of time."""
    days = int(1.1 * count / NATURAL_RATE / DAY) + 1
    while True:
        day, title = _first_views(random, days)
        weights = np.geomspace(_LARGEST_SITE, 1, sites)
        site = random.choice(sites, len(day), p=weights / weights.sum())
        time, cause = _with_bursts(random, _follow_the_clock(day))
        order = np.argsort(time)[:count]
        if len(order) == count and time[order[-1]] < days * DAY:
            return time[order], site[cause[order]], title[cause[order]]
        days *= 2


def sizes(random: np.random.Generator, titles: int, mean: int) -> NDArray[np.int64]:
    factor = random.lognormal(-(_SIZE_SPREAD**2) / 2, _SIZE_SPREAD, titles)
    return np.ceil(mean * factor).astype(np.int64)


def watched(random: np.random.Generator, size: NDArray[np.int64]) -> NDArray[np.int64]:
    """Bytes that each viewer reads. Those who leave tend to leave early."""
    share = np.where(random.random(len(size)) < _WATCH_TO_END, 1, random.random(len(size)) ** 2)
    return np.maximum(1, np.ceil(size * share).astype(np.int64))


def _first_views(
    random: np.random.Generator, days: int
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The day (with its fraction) and the title of each view that no other view caused."""
    span = _BACK_CATALOGUE_DAYS + days
    # Each day's releases take the same quantiles of appeal, so that no seed draws a freak hit.
    quantiles = (np.arange(_RELEASES_A_DAY) + 0.5) / _RELEASES_A_DAY
    normal = np.array([NormalDist().inv_cdf(share) for share in quantiles])
    appeal = np.exp(_APPEAL_SPREAD * normal)
    views = np.tile(appeal, span)
    release = np.arange(len(views)) // _RELEASES_A_DAY + random.random(len(views)) - (span - days)
    # Likewise, golden-ratio steps spread the hits of successive days evenly over the lifetimes.
    steps = (random.random(_RELEASES_A_DAY) + _GOLDEN * np.arange(span)[:, None]).ravel() % 1
    life = _LIFE_DAYS * np.exp(_LIFE_SPREAD * normal[(steps * _RELEASES_A_DAY).astype(int)])
    left_at_start = np.exp(np.minimum(release, 0) / life)
    left_at_end = np.exp((release - days) / life)
    views *= left_at_start - left_at_end
    total = days * DAY * NATURAL_RATE / _views_per_first_view()
    counts = random.poisson(views * total / views.sum())
    title = np.repeat(np.arange(len(views)), counts)
    left = random.uniform(left_at_end[title], left_at_start[title])
    return release[title] - life[title] * np.log(left), title


def _follow_the_clock(day: NDArray[np.float64]) -> NDArray[np.float64]:
    """Moves views within their day, so that the evening is busy and the morning quiet."""
    clock = np.linspace(0, 1, 289)
    wave = np.sin(2 * np.pi * (clock - _BUSY_HOUR / 24))
    share_so_far = clock + _BUSY_SWING * (wave - wave[0]) / (2 * np.pi)
    whole, fraction = np.divmod(day, 1)
    time: NDArray[np.float64] = (whole + np.interp(fraction, share_so_far, clock)) * DAY
    return time


def _burst_sizes() -> NDArray[np.float64]:
    """The chance that a view is followed by none, one, two ... more."""
    tail = np.arange(1.0, _LARGEST_BURST + 1) ** -(1 + _BURST_TAIL)
    return np.concatenate(([1 - _BURST_CHANCE], _BURST_CHANCE * tail / tail.sum()))


def _views_per_first_view() -> float:
    return 1 + float(_burst_sizes() @ np.arange(_LARGEST_BURST + 1))


def _with_bursts(
    random: np.random.Generator, time: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The times of all views, and for each the first view whose site and title it shares."""
    first = np.arange(len(time))
    cause = np.repeat(first, random.choice(_LARGEST_BURST + 1, len(time), p=_burst_sizes()))
    delay = _BURST_GAP_SECONDS * random.lognormal(0, _BURST_GAP_SPREAD, len(cause))
    return np.concatenate((time, time[cause] + delay)), np.concatenate((first, cause))
