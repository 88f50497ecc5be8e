"""The controller's metrics, each declared with its meaning and read when scraped."""

import math
from collections.abc import Iterator

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from controller.node import Node
from controller.status import measured_hit_ratio, plan_age
from controller.term import Term

_PREFIX = "coopcache_controller_"


class ControllerMetrics(Collector):
    def __init__(self, node: Node) -> None:
        self._node = node

    def collect(self) -> Iterator[Metric]:
        node = self._node
        yield _gauge("leader", "1 on the controller that leads", node.term is not None)
        yield _gauge("redis_up", "1 if Redis answered when last asked", node.redis.up)
        yield _labelled(
            CounterMetricFamily,
            "control_bytes",
            "Bytes of messages exchanged with edges",
            "direction",
            dict(node.control_bytes),
        )
        # A standby leaves the rest out, so that queries need not pick the leader.
        if node.term:
            yield from _of_plans(node.term)
            yield from _of_edges(node.term)


def _of_plans(term: Term) -> Iterator[Metric]:
    plans = term.planning.plans
    figures = plans.figures
    price, half_life = (
        (plans.tuning.price, plans.tuning.half_life) if plans.tuning else (None, None)
    )
    yield _gauge("plan_version", "The plan in force; 0 before the first", plans.version)
    yield _gauge("plan_age_seconds", "Time since it was made", plan_age(term))
    yield _gauge("plan_churn_chunks", "Copies that it placed anew", figures.churn)
    yield _gauge("plan_compute_seconds", "Time that it took to compute", figures.compute_seconds)
    yield _gauge("plan_replicated_chunks", "Chunks on several edges", figures.replicated)
    yield _gauge("plan_shared_chunks", "Chunks that are lent", figures.shared)
    yield _gauge("predicted_hit_ratio", "Share of bytes that it should save", figures.hit_ratio)
    yield _gauge("unmet_bounds", "QoS bounds that it cannot meet", len(figures.unmet))
    yield _gauge("price", "Scarcity of ICCB under adaptive, 0 to 1", price)
    yield _gauge("half_life_seconds", "Of adaptive's counts", half_life)
    yield CounterMetricFamily(
        f"{_PREFIX}plan_failures", "Rounds that gave no plan", term.planning.failures
    )


def _of_edges(term: Term) -> Iterator[Metric]:
    ledger, up = term.planning.ledger, len(term.sessions)
    states = {"up": up, "down": len(term.roster.edges) - up}
    outcomes = {"counted": ledger.counted, "dropped": ledger.dropped}
    yield _labelled(GaugeMetricFamily, "edges", "Edges known, by state", "state", states)
    yield _labelled(CounterMetricFamily, "reports", "Reports from edges", "outcome", outcomes)
    yield _gauge("tracked_chunks", "Chunks whose popularity is kept", len(ledger))
    yield _gauge("measured_hit_ratio", "Share of bytes saved of late", measured_hit_ratio(term))


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    return GaugeMetricFamily(_PREFIX + name, meaning, math.nan if value is None else value)


def _labelled(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    meaning: str,
    label: str,
    values: dict[str, int],
) -> Metric:
    family = kind(_PREFIX + name, meaning, labels=[label])
    for value, count in values.items():
        family.add_metric([value], count)
    return family
