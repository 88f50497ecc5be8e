"""The edge's metrics, each declared with its meaning."""

from collections.abc import Iterable
from enum import StrEnum

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from edge_node.outcomes import BorrowOutcome, CrumbOutcome, DiskFault, NotStored, Source

_FIRST_BYTE_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2, 5)


class EdgeMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        self._registry = registry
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
        self.breadcrumbs = self._counters(
            "breadcrumb_queries", "Queries checked against breadcrumbs", "outcome", CrumbOutcome
        )
        self.disk_faults = self._counters("disk_faults", "Failures of the store", "kind", DiskFault)
        directions = ("up", "down")
        self.iccb = self._counters("iccb_bytes", "Bytes metered", "direction", directions)
        self.iccb_refusals = self._counters(
            "iccb_refusals", "Transfers not made for lack of tokens", "direction", directions
        )
        self.iccb_limit = self._gauge("iccb_limit_bytes_per_second", "ICCB allowed", "direction")
        self.iccb_burst = self._gauge("iccb_burst_bytes", "Depth of the bucket", "direction")
        self.store_used = self._gauge("store_used_bytes", "Room in use")
        self.store_capacity = self._gauge("store_capacity_bytes", "Room allowed")
        self.store_chunks = self._gauge("store_chunks", "Chunks stored")
        self.connections = self._gauge("viewer_connections", "Open viewer connections")
        self.plan_version = self._gauge("plan_version", "The plan in force; 0 before the first")
        self.evictions = Counter(
            "coopcache_edge_evictions", "Chunks dropped for room", registry=registry
        )
        self.first_byte = Histogram(
            "coopcache_edge_first_byte_seconds",
            "Time from a viewer's request to the head of its reply",
            buckets=_FIRST_BYTE_BUCKETS,
            registry=registry,
        )

    def _counters(
        self, name: str, meaning: str, label: str, values: Iterable[str | StrEnum]
    ) -> dict[str, Counter]:
        family = Counter(f"coopcache_edge_{name}", meaning, [label], registry=self._registry)
        return {value: family.labels(value) for value in values}

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"coopcache_edge_{name}", meaning, labels, registry=self._registry)
