"""The edge's metrics, each declared with its meaning.

Counts are plain attributes, read when scraped: the client library's own counters take a lock,
which would be a tenth of the cost of a small hit.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import accumulate

from prometheus_client import CollectorRegistry, Gauge, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from coopcache.model.links import LinkReport, most_telling
from edge_node.outcomes import (
    BorrowOutcome,
    CrumbOutcome,
    DiskFault,
    EarlyOutcome,
    NotBorrowed,
    NotStored,
    Source,
)

_PREFIX = "coopcache_edge_"
_FIRST_BYTE_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0)


class Tally:
    __slots__ = ("value",)

    def __init__(self) -> None:
        self.value = 0

    def inc(self, amount: int = 1) -> None:
        self.value += amount


class EdgeMetrics(Collector):
    def __init__(self, registry: CollectorRegistry) -> None:
        self._registry = registry
        self._families: list[tuple[str, str, str, dict[str, Tally]]] = []
        self._first_byte_counts = [0] * (len(_FIRST_BYTE_BOUNDS) + 1)
        self._first_byte_sum = 0.0
        self.served = self._counters(
            "served_bytes", "Body bytes sent to viewers, by where they came from", "source", Source
        )
        self.fetched = self._counters(
            "fetched_bytes",
            "Body bytes received, by whom they were asked of",
            "source",
            (Source.PEER, Source.PARENT, Source.ORIGIN),
        )
        self.requests = self._counters(
            "requests", "Replies to viewers", "status", (f"{n}xx" for n in range(2, 6))
        )
        self.not_stored = self._counters(
            "not_stored", "Replies that could not be cached", "reason", NotStored
        )
        self.origin_errors = self._counters(
            "origin_errors",
            "Origin requests that failed",
            "kind",
            ("connect", "timeout", "status", "protocol", "changed"),
        )
        self.borrows = self._counters("borrows", "Attempts to borrow", "outcome", BorrowOutcome)
        self.not_borrowed = self._counters(
            "not_borrowed_bytes",
            "Bytes fetched upstream, by why no peer lent",
            "reason",
            NotBorrowed,
        )
        self.early_borrows = self._counters(
            "early_borrows", "Segments borrowed before they were asked for", "outcome", EarlyOutcome
        )
        self.compressions = self._counters("compressions", "Playlists compressed", "", [""])[""]
        self.breadcrumbs = self._counters(
            "breadcrumb_queries", "Queries checked against breadcrumbs", "outcome", CrumbOutcome
        )
        self.disk_faults = self._counters("disk_faults", "Failures of the store", "kind", DiskFault)
        directions = ("up", "down")
        self.iccb = self._counters("iccb_bytes", "Bytes metered", "direction", directions)
        self.iccb_refusals = self._counters(
            "iccb_refusals", "Transfers not made for lack of tokens", "direction", directions
        )
        self.evictions = self._counters("evictions", "Chunks dropped for room", "", [""])[""]
        self.iccb_limit = self._gauge("iccb_limit_bytes_per_second", "ICCB allowed", "direction")
        self.iccb_burst = self._gauge("iccb_burst_bytes", "Depth of the bucket", "direction")
        self.store_used = self._gauge("store_used_bytes", "Room in use")
        self.store_capacity = self._gauge("store_capacity_bytes", "Room allowed")
        self.store_chunks = self._gauge("store_chunks", "Chunks stored")
        self.connections = self._gauge("viewer_connections", "Open viewer connections")
        self.plan_version = self._gauge("plan_version", "The plan in force; 0 before the first")
        self.links: Callable[[], Iterable[LinkReport]] = tuple
        registry.register(self)

    def replied(self, status: int) -> None:
        self.requests[f"{min(max(status // 100, 2), 5)}xx"].value += 1

    def first_byte(self, seconds: float) -> None:
        self._first_byte_counts[bisect_left(_FIRST_BYTE_BOUNDS, seconds)] += 1
        self._first_byte_sum += seconds

    def collect(self) -> Iterator[Metric]:
        for name, meaning, label, tallies in self._families:
            family = CounterMetricFamily(_PREFIX + name, meaning, labels=[label] if label else [])
            for value, tally in tallies.items():
                family.add_metric([str(value)] if label else [], tally.value)
            yield family
        yield from self._link_gauges()
        bounds = [*map(str, _FIRST_BYTE_BOUNDS), "+Inf"]
        yield HistogramMetricFamily(
            f"{_PREFIX}first_byte_seconds",
            "Time from a viewer's request to the head of its reply",
            buckets=list(zip(bounds, accumulate(self._first_byte_counts), strict=True)),
            sum_value=self._first_byte_sum,
        )

    def _link_gauges(self) -> tuple[Metric, Metric]:
        gauge = partial(GaugeMetricFamily, labels=["kind", "name"])
        round_trips = gauge(f"{_PREFIX}link_round_trip_seconds", "A link's estimated round trip")
        rates = gauge(f"{_PREFIX}link_rate_bytes_per_second", "A link's estimated rate")
        for link in most_telling(self.links()):
            round_trips.add_metric([link.kind, link.name], link.round_trip)
            if link.rate:
                rates.add_metric([link.kind, link.name], link.rate)
        return round_trips, rates

    def _counters(
        self, name: str, meaning: str, label: str, values: Iterable[str]
    ) -> dict[str, Tally]:
        tallies = {value: Tally() for value in values}
        self._families.append((name, meaning, label, tallies))
        return tallies

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(_PREFIX + name, meaning, labels, registry=self._registry)
