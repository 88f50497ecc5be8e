"""Geometrically smoothed popularity (Borst, Gupta and Walid), from the edges' reports.

Counts decay with the requests that follow them, measured against the slots that a plan must fill,
so one setting suits a thousand requests a second and one a minute. Several half-lives run side by
side, and plans use the one whose top chunks best foretold the next requests.
"""

import io
import json
import math
import zipfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from itertools import chain
from random import Random

import numpy as np

from controller.counts import Counts
from controller.demand import Demand
from controller.placement.instance import Floats, Taste, locate
from controller.titles import Titles
from coopcache.config.planning import PlanningSettings, QosRule
from coopcache.errors import BadInput
from coopcache.model.planning import Member, Report, Title

__all__ = ["Demand", "Popularity"]

FORMAT_VERSION = 1
_DEFAULTS = PlanningSettings()
_MEMORIES = (0.5, 2.0, 8.0, 32.0, 128.0)
"""Half-lives, in requests per cluster slot."""
_RECENT = 4.0
"""The half-life of traffic volumes and of the predictors' scores, in the same unit."""
_LEAST_RECENT = 2000
_QUEUE_LIMIT = 500_000
_MOST_SAMPLED = 64
"""The edges whose loyalty one fold measures."""
_RATE_WINDOW = 256
"""The requests that one measurement of the request rate needs."""


@dataclass
class _Sums:
    """Decaying totals. Those of a `Counts` row decay like it; the others are recent."""

    scores: list[float]
    """By half-life: the requests that its top chunks would have served."""
    requests: dict[str, float] = field(default_factory=dict)
    long_requests: dict[str, float] = field(default_factory=dict)
    rate: float = 0.0
    rate_weight: float = 0.0
    loyalty: float = 0.0
    """How far requests came from the edges that asked for the same chunk before."""
    loyalty_weight: float = 0.0

    def decay(self, recent: float, long: float) -> None:
        self.scores = [score * recent for score in self.scores]
        self.requests = {edge: count * recent for edge, count in self.requests.items()}
        self.long_requests = {edge: count * long for edge, count in self.long_requests.items()}
        self.rate *= recent
        self.rate_weight *= recent
        self.loyalty *= recent
        self.loyalty_weight *= recent


class Popularity:
    def __init__(
        self, settings: PlanningSettings = _DEFAULTS, rules: Sequence[QosRule] = ()
    ) -> None:
        self.by_edge = True
        """Whether to learn how edges' tastes differ, which is most of the work."""
        self._settings = settings
        self._memories = [settings.memory] if settings.memory else list(_MEMORIES)
        # The extra row decays like the edges' own counts, whichever half-life is in use.
        self._cluster = Counts.empty(len(self._memories) + 1)
        self._edges: dict[str, Counts] = {}
        self._titles = Titles(settings.tracked_titles, tuple(rule.prefix for rule in rules))
        self._sums = _Sums([0.0] * len(self._memories))
        self._capacities: dict[str, int] = {}
        self._queue: defaultdict[str, list[Counts]] = defaultdict(list)
        self._queued = 0
        self._window_requests: Counter[str] = Counter()
        self._window_seconds: defaultdict[str, float] = defaultdict(float)
        self._folded: float | None = None
        self._random = Random(0)

    def __len__(self) -> int:
        return len(self._cluster)

    def set_members(self, members: Sequence[Member]) -> None:
        self._capacities = {member.name: member.capacity for member in members}
        if members:
            for table in (self._edges, self._sums.requests, self._sums.long_requests):
                for edge in table.keys() - self._capacities.keys():
                    del table[edge]

    def add(self, report: Report, now: float) -> None:
        batch = _read(report)
        self._titles.add(report.titles, report.seconds, now)
        self._window_requests[report.edge] += int(batch.values.sum())
        self._window_seconds[report.edge] += report.seconds
        if self._folded is None:
            self._folded = now
        if len(batch):
            self._queue[report.edge].append(batch)
            # A report's own arrays weigh as much as some twenty entries.
            self._queued += len(batch) + 20
        # A fold walks the whole table, so a large one waits for more news.
        if self._queued > max(_QUEUE_LIMIT, 2 * len(self._cluster)):
            self._fold(now)

    def snapshot(self, now: float) -> Demand:
        self._fold(now)
        sums, cluster = self._sums, self._cluster
        counts = cluster.values[self._best()].copy()
        total = sum(sums.requests.values()) or 1.0
        weights = {edge: requests / total for edge, requests in sums.requests.items()}
        common, tastes = self._split(counts, weights)
        rate = sums.rate / sums.rate_weight if sums.rate_weight else self._window_rate()
        titles = self._titles.known(now)
        return Demand(
            cluster.chunks, cluster.sizes.copy(), counts, rate, common, weights, tastes, titles
        )

    def top_titles(self, count: int, now: float) -> list[tuple[str, float, int]]:
        """The key, requests a second and length of the most requested objects."""
        return self._titles.top(count, now)

    def _fold(self, now: float) -> None:
        queue, self._queue, self._queued = self._queue, defaultdict(list), 0
        batches = {edge: Counts.total(parts) for edge, parts in queue.items() if self.by_edge}
        batch = Counts.total([Counts.empty(), *(batches.values() or chain(*queue.values()))])
        slots = self._slots(batch)
        if len(self._cluster) and queue:
            self._score(batch, slots)
            self._measure_loyalty(batches)
        self._decay(float(batch.values.sum()), slots, now)
        self._measure_rate()

        limit = int(min(self._settings.tracked_chunks, max(20 * slots, 50_000)))
        self._cluster.add(batch)
        self._cluster.trim(limit, self._best())
        for edge, own in batches.items():
            self._edges.setdefault(edge, Counts.empty()).add(own)
        for edge, parts in queue.items():
            requests = sum(float(part.values.sum()) for part in parts)
            for totals in (self._sums.requests, self._sums.long_requests):
                totals[edge] = totals.get(edge, 0) + requests
        for own in self._edges.values():
            own.trim(min(limit, self._settings.tracked_chunks // len(self._edges)))

    def _slots(self, batch: Counts) -> float:
        sizes = self._cluster.sizes if len(self._cluster) else batch.sizes
        capacity = sum(self._capacities.values())
        return max(capacity / float(sizes.mean()), 1) if capacity and len(sizes) else math.inf

    def _best(self) -> int:
        """The longest half-life that predicts about as well as any: it has the least noise."""
        good = 0.99 * max(self._sums.scores)
        return max(row for row, score in enumerate(self._sums.scores) if score >= good)

    def _decay(self, requests: float, slots: float, now: float) -> None:
        elapsed = 0.0 if self._folded is None else max(now - self._folded, 0)
        self._folded = now
        by_time = 0.5 ** (elapsed / self._settings.half_life)
        factors = [by_time * 0.5 ** (requests / (memory * slots)) for memory in self._memories]
        long = factors[self._best()]
        self._cluster.values *= np.array([*factors, long])[:, None]
        for own in self._edges.values():
            own.values *= long
        recent = max(_RECENT * slots, _LEAST_RECENT)
        self._sums.decay(by_time * 0.5 ** (requests / recent), long)

    def _score(self, batch: Counts, slots: float) -> None:
        """Tries each half-life's top chunks on the new requests, for one cache and for all."""
        # Chunk IDs are hashes, so every n-th chunk is a fair sample.
        step = 1 + len(self._cluster) // 50_000
        sample = np.sort(self._cluster.values[:-1, ::step], axis=1)
        earlier = self._cluster.look_up(batch.chunks)[:-1]
        for top in (slots, slots / max(len(self._capacities), 1)):
            least = sample[:, -max(int(min(top / step, sample.shape[1])), 1), None]
            served = ((earlier >= least) & (earlier > 0)) @ batch.values[0]
            self._sums.scores = (self._sums.scores + served).tolist()

    def _measure_loyalty(self, batches: dict[str, Counts]) -> None:
        total = sum(self._sums.long_requests.values()) or 1.0
        sample = list(batches.items())
        if len(sample) > _MOST_SAMPLED:
            sample = self._random.sample(sample, _MOST_SAMPLED)
        for edge, batch in sample:
            if edge in self._edges:
                weight = self._sums.long_requests[edge] / total
                anywhere = self._cluster.look_up(batch.chunks, slice(-1, None))[0]
                here = np.minimum(self._edges[edge].look_up(batch.chunks)[0], anywhere)
                evidence = batch.values[0] / (anywhere + 5)
                self._sums.loyalty += float(evidence @ (here - weight * anywhere))
                self._sums.loyalty_weight += float(evidence @ anywhere) * (1 - weight)

    def _window_rate(self) -> float:
        seconds = self._window_seconds
        return sum(n / max(seconds[edge], 1e-3) for edge, n in self._window_requests.items())

    def _measure_rate(self) -> None:
        """Weighs each window by its requests, so that quiet hours do not make ICCB look ample."""
        requests = self._window_requests.total()
        if 0 < requests < _RATE_WINDOW:
            return
        self._sums.rate += requests * self._window_rate()
        self._sums.rate_weight += requests
        self._window_requests.clear()
        self._window_seconds.clear()

    def _split(self, counts: Floats, weights: dict[str, float]) -> tuple[Floats, dict[str, Taste]]:
        """Divides each chunk's count among the edges.

        An edge's own counts are noisy, so they are believed only as far as edges have proved to
        differ: this is the posterior mean of a Dirichlet-multinomial model.
        """
        sums = self._sums
        correlation = sums.loyalty / (sums.loyalty_weight + 50)
        if correlation < 0.02:
            return counts, {}
        anywhere = self._cluster.values[-1]
        per_request = counts / (anywhere + max(1 / correlation - 1, 1e-3))
        common, tastes = counts.copy(), {}
        total = sum(sums.long_requests.values())
        for edge, own in self._edges.items():
            found, items = locate(self._cluster.chunks, own.chunks)
            if len(items):
                part = np.minimum(own.values[0, found], anywhere[items]) * per_request[items]
                common[items] -= part
                growth = weights[edge] * total / sums.long_requests[edge]
                tastes[edge] = Taste(items, part * growth)
        return np.maximum(common, 0), tastes

    def dump(self, now: float) -> bytes:
        self._fold(now)
        header = {
            "version": FORMAT_VERSION,
            "memories": self._memories,
            "edges": list(self._edges),
            "sums": asdict(self._sums),
            "titles": self._titles.known(now),
            "watched": self._titles.watched(now),
        }
        arrays = [np.frombuffer(json.dumps(header).encode(), np.uint8)]
        for table in (self._cluster, *self._edges.values()):
            arrays += [table.chunks, table.sizes, table.values.astype(np.float32)]
        data = io.BytesIO()
        np.savez(data, *arrays)
        return data.getvalue()

    @classmethod
    def load(
        cls,
        data: bytes,
        now: float,
        settings: PlanningSettings = _DEFAULTS,
        rules: Sequence[QosRule] = (),
    ) -> "Popularity":
        popularity = cls(settings, rules)
        try:
            with np.load(io.BytesIO(data)) as archive:
                popularity._restore([archive[name] for name in archive.files], now)
        except BadInput:
            raise
        except (ValueError, LookupError, TypeError, OSError, EOFError, zipfile.BadZipFile):
            raise BadInput("the saved popularity is damaged") from None
        return popularity

    def _restore(self, arrays: list[np.ndarray], now: float) -> None:
        header = json.loads(arrays[0].tobytes())
        if header["version"] != FORMAT_VERSION:
            raise BadInput(
                f"the saved popularity has version {header['version']!r}, and this release reads "
                f"version {FORMAT_VERSION}"
            )
        self._cluster, *edges = (
            Counts(arrays[first], arrays[first + 1], arrays[first + 2].astype(np.float64))
            for first in range(1, len(arrays), 3)
        )
        self._edges = dict(zip(header["edges"], edges, strict=True))
        self._sums = _Sums(**header["sums"])
        # The setting may have changed since: each half-life starts from the nearest saved one.
        rows = [
            int(np.abs(np.log(header["memories"]) - np.log(m)).argmin()) for m in self._memories
        ]
        self._cluster.values = self._cluster.values[[*rows, -1]]
        self._sums.scores = [self._sums.scores[row] for row in rows]
        titles = {key: Title(*title) for key, title in header["titles"].items()}
        self._titles.add(titles, header["watched"], now)
        self._folded = now


def _read(report: Report) -> Counts:
    try:
        chunks = np.fromiter(report.chunks, np.uint64)
        sizes, requests = (np.fromiter(each, np.int64) for each in (report.sizes, report.requests))
        usable = len(chunks) == len(sizes) == len(requests) and 0 <= report.seconds < math.inf
    except (ValueError, OverflowError):
        usable = False
    if not usable:
        raise BadInput(
            f"the report from {report.edge!r} needs a duration, and one size and count per chunk"
        )
    asked = (requests > 0) & (sizes > 0)
    return Counts(chunks[asked], sizes[asked], requests[None, asked].astype(np.float64))
