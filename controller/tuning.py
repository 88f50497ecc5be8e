"""Learns the adaptive policy's price and time scales from the edges' reports."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from controller.tuning_model import Model, fit
from controller.tuning_sample import RequestSample
from coopcache.model.decay import FIRST_HALF_LIFE, SCALE_STEP, SCALES
from coopcache.model.planning import Member, Report, Tuning, joint_price

_LOGGED_REQUESTS = 16_384
# A fit is repeated once this part of its evidence is new.
_NEW_EVIDENCE = 0.25
_HALF_LIVES_LOGGED = 8


@dataclass(slots=True)
class _Edge:
    number: int
    download_price: float = 0.0
    upload_price: float = 0.0
    requests: int = 0
    seconds: float = 0.0
    demand: float = 0.0


class Tuner:
    def __init__(self) -> None:
        self._edges: dict[str, _Edge] = {}
        self._sample = RequestSample(_LOGGED_REQUESTS)
        self._model: Model | None = None
        self._half_life = FIRST_HALF_LIFE
        self._interval = math.inf
        self._fitted_at = 0
        self._counting_since: float | None = None

    def add(self, report: Report, now: float) -> None:
        if not 0 < report.seconds < math.inf or len(report.chunks) != len(report.requests):
            return
        edge = self._edges.setdefault(report.edge, _Edge(len(self._edges)))
        edge.download_price = _as_price(report.download_price)
        edge.upload_price = _as_price(report.upload_price)
        edge.requests += sum(report.requests)
        edge.seconds += report.seconds
        self._interval = min(self._interval, report.seconds)
        if self._model is None and 0 < report.half_life < math.inf:
            # An earlier leader tuned this edge, whose counts are therefore not young.
            self._half_life, self._counting_since = report.half_life, -math.inf
        if self._counting_since is None and report.chunks:
            self._counting_since = now - report.seconds
        self._sample.add(report, edge.number, now)

    def tuning(self, members: Iterable[Member], now: float) -> Tuning | None:
        """None until there is something to go on, and while nothing is requested."""
        edges = [
            (member, self._edges[member.name]) for member in members if member.name in self._edges
        ]
        for _, edge in edges:
            if edge.seconds:
                edge.demand, edge.requests, edge.seconds = edge.requests / edge.seconds, 0, 0.0
        demand = sum(edge.demand for _, edge in edges)
        self._refit()
        if self._model is None or self._counting_since is None or demand <= 0:
            return None
        download = _mean([(edge.download_price, edge.demand) for _, edge in edges])
        upload = _mean([(edge.upload_price, m.capacity) for m, edge in edges if m.iccb_up])
        half_life, cluster, local = self._model
        # A count that is younger than its half-life falls short of the rate that it stands for.
        age = max(now - self._counting_since, self._interval) * math.log(2) / half_life
        grown = [-math.expm1(-age * SCALE_STEP**scale) for scale in range(SCALES)]
        return Tuning(
            joint_price(download, upload),
            half_life,
            download,
            upload,
            demand,
            tuple(weight / part for weight, part in zip(cluster, grown, strict=True)),
            tuple(weight / part for weight, part in zip(local, grown, strict=True)),
        )

    def _refit(self) -> None:
        sample = self._sample
        events = sample.events()
        if sample.added - self._fitted_at <= _NEW_EVIDENCE * len(events):
            return
        model = fit(events, self._interval, self._half_life)
        if model is not None:
            self._model, self._half_life, self._fitted_at = model, model.half_life, sample.added
            sample.horizon = _HALF_LIVES_LOGGED * model.half_life


def _as_price(reported: float) -> float:
    return min(reported, 1.0) if reported > 0 else 0.0


def _mean(prices: list[tuple[float, float]]) -> float:
    """Of prices and their weights. With nobody to lend, nothing can be borrowed."""
    total = sum(weight for _, weight in prices)
    return sum(price * weight for price, weight in prices) / total if total else 1.0
