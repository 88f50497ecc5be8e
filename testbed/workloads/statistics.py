"""How bursty, skewed and changeable a run of requests is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from testbed.requests import Requests

_HOUR, _DAY = 3600, 86_400


@dataclass(frozen=True)
class Statistics:
    """A figure is None if the run is too short to have it."""

    asked_once: float
    """The share of requested titles with a single request."""
    top_percent: float
    """The share of requests that go to the top 1% of requested titles."""
    repeats_in_ten_minutes: float
    """The share of requests that repeat one at the same site within that time."""
    repeats_in_an_hour: float
    top_100_next_day: float | None
    """How many of a day's top 100 titles are in the next day's, on average."""
    top_100_next_week: float | None
    busy_hour: float | None
    """Requests in the busiest hour of the day, over those in the mean hour."""
    largest_site: float
    """Requests at the largest site, over those at the smallest that has any."""


def measure(requests: Requests) -> Statistics:
    by_title, by_site = _counts(requests.object), _counts(requests.site)
    gaps = _gaps_at_a_site(requests)
    # The last day counts if no more than an hour of it is missing.
    days = int((requests.time[-1] + _HOUR) // _DAY)
    ends = np.searchsorted(requests.time, np.arange(days + 1) * _DAY)
    tops = [_top_100(requests.object[ends[day] : ends[day + 1]]) for day in range(days)]
    by_hour = np.bincount((requests.time[: ends[-1]] // _HOUR % 24).astype(int), minlength=24)
    return Statistics(
        asked_once=float(np.mean(by_title == 1)),
        top_percent=float(by_title[-max(1, len(by_title) // 100) :].sum() / len(requests)),
        repeats_in_ten_minutes=float(np.sum(gaps <= 600) / len(requests)),
        repeats_in_an_hour=float(np.sum(gaps <= _HOUR) / len(requests)),
        top_100_next_day=_overlap(tops, 1),
        top_100_next_week=_overlap(tops, 7),
        busy_hour=float(by_hour.max() / by_hour.mean()) if days else None,
        largest_site=float(by_site[-1] / by_site[0]),
    )


def _counts(column: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.sort(np.unique(column, return_counts=True)[1])


def _gaps_at_a_site(requests: Requests) -> NDArray[np.float64]:
    pair = requests.object * len(requests.site_names) + requests.site
    order = np.argsort(pair, kind="stable")
    gaps: NDArray[np.float64] = np.diff(requests.time[order])[np.diff(pair[order]) == 0]
    return gaps


def _top_100(objects: NDArray[np.int64]) -> set[int]:
    titles, counts = np.unique(objects, return_counts=True)
    return set(titles[np.argsort(counts, kind="stable")[-100:]].tolist())


def _overlap(tops: list[set[int]], days: int) -> float | None:
    shared = [len(first & later) for first, later in zip(tops, tops[days:], strict=False)]
    return sum(shared) / len(shared) if shared else None
