"""A shard's metrics, each declared with its meaning."""

from prometheus_client import CollectorRegistry, Counter, Gauge


class MappingMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        self._registry = registry
        self.lookups = self._counters(
            "lookups", "Chunks looked up in this shard's table", "outcome", "found", "unlisted"
        )
        self.notices = self._counters(
            "notices", "Chunks of which edges gave notice", "kind", "stored", "dropped"
        )
        self.forwarded = self._counters(
            "forwarded", "Keys passed on to the shard that holds them", "outcome", "sent", "failed"
        )
        self.control_bytes = self._counters(
            "control_bytes", "Bytes of batches and answers", "direction", "received", "sent"
        )
        self.recovered = self._counters(
            "recovered_entries", "Entries taken over", "source", "shard", "redis"
        )
        self.expired_edges = Counter(
            "coopcache_mapping_expired_edges",
            "Edges whose listings were forgotten because they fell silent",
            registry=registry,
        )
        self.entries = self._gauge("entries", "Entries held, as owner or successor")
        self.listed = self._gauge("listed_chunks", "Its own chunks on several edges or one", "kind")
        self.edges = self._gauge("edges", "Edges attached")
        self.ring_shards = self._gauge("ring_shards", "Shards on the ring")
        self.ring_share = self._gauge("ring_share_ratio", "The part of all keys that it owns")
        self.redis_up = self._gauge("redis_up", "1 if the last call to Redis worked")

    def total(self, name: str, **labels: str) -> int:
        sample = f"coopcache_mapping_{name}_total"
        return int(self._registry.get_sample_value(sample, labels) or 0)

    def _counters(self, name: str, meaning: str, label: str, *values: str) -> dict[str, Counter]:
        family = Counter(f"coopcache_mapping_{name}", meaning, [label], registry=self._registry)
        return {value: family.labels(value) for value in values}

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"coopcache_mapping_{name}", meaning, labels, registry=self._registry)
