"""Reads a daemon's metrics."""

from prometheus_client.parser import text_string_to_metric_families

from coopcache.config import Endpoint
from coopcache.process.admin_client import fetch
from coopcache.process.trust import Trust


class Metrics:
    def __init__(self, text: str) -> None:
        families = text_string_to_metric_families(text)
        self.samples = [sample for family in families for sample in family.samples]

    def __call__(self, name: str, **labels: str) -> float:
        """The sum of the samples with these labels. A name that is not exported is a KeyError."""
        named = [sample for sample in self.samples if sample.name == name]
        if not named:
            raise KeyError(name)
        return sum(sample.value for sample in named if labels.items() <= sample.labels.items())


def read_metrics(admin: Endpoint, trust: Trust) -> Metrics:
    return Metrics(fetch(trust, admin, "/metrics", timeout=10).decode())
