"""Learns the adaptive policy's price and time scales from the edges' reports."""

from collections.abc import Iterable
from dataclasses import dataclass

from controller.tuning_model import Model, fit
from controller.tuning_sample import RequestSample
from coopcache.decay import SCALE_STEP
from coopcache.planning import Member, Report, Tuning

LIMIT = 32_768
_FIRST_HALF_LIFE = 3600.0
# A fit is repeated once this part of its evidence is new.
REFIT = 0.2
_HALF_LIVES_LOGGED = 8
_LONGEST_LOG = 30 * 86400.0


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
        self._sample = RequestSample(LIMIT)
        self._model: Model | None = None
        self._half_life = _FIRST_HALF_LIFE
        self._interval = 0.0
        self._fitted_at = 0
        self._born: float | None = None

    def add(self, report: Report, now: float) -> None:
        if not report.seconds > 0:
            return
        edge = self._edges.setdefault(report.edge, _Edge(len(self._edges)))
        edge.download_price, edge.upload_price = report.download_price, report.upload_price
        edge.requests += sum(report.requests)
        edge.seconds += report.seconds
        self._interval = min(self._interval or report.seconds, report.seconds)
        if self._born is None:
            self._born = now - report.seconds
        if self._model is None and report.half_life > 0:
            self._half_life = report.half_life
        self._sample.add(report, edge.number, now)

    def tuning(self, members: Iterable[Member], now: float) -> Tuning | None:
        """None until there is something to go on."""
        self._refit(now)
        edges = [(m, self._edges[m.name]) for m in members if m.name in self._edges]
        for _, edge in edges:
            if edge.seconds:
                edge.demand, edge.requests, edge.seconds = edge.requests / edge.seconds, 0, 0.0
        demand = sum(edge.demand for _, edge in edges)
        if self._model is None or not demand or self._born is None:
            return None
        download = sum(edge.demand * edge.download_price for _, edge in edges) / demand
        room = sum(member.capacity for member, _ in edges if member.iccb_up)
        upload = 1.0
        if room:
            upload = sum(m.capacity * edge.upload_price for m, edge in edges if m.iccb_up) / room
        half_life, cluster, local = self._model
        age = (now - self._born) / half_life
        filled = [1 - 0.5 ** (age * SCALE_STEP**scale) for scale in range(len(cluster))]
        return Tuning(
            min(download + upload, 1.0),
            half_life,
            download,
            upload,
            demand,
            tuple(weight / part for weight, part in zip(cluster, filled, strict=True)),
            tuple(weight / part for weight, part in zip(local, filled, strict=True)),
        )

    def _refit(self, now: float) -> None:
        sample = self._sample
        events = sample.events(now)
        if sample.start is None or sample.added - self._fitted_at <= REFIT * len(events):
            return
        model = fit(events, sample.start, now, self._interval, self._half_life)
        if model is not None:
            self._model, self._half_life, self._fitted_at = model, model.half_life, sample.added
            sample.horizon = min(_HALF_LIVES_LOGGED * model.half_life, _LONGEST_LOG)
