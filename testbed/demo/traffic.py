"""What a live cluster and its origin have counted."""

import time
from collections import Counter
from dataclasses import dataclass

from testbed.launcher import Launcher
from testbed.origin.process import RunningOrigin


@dataclass(frozen=True)
class Traffic:
    """Bytes, summed over the edges. The difference of two readings covers the time between."""

    seconds: float
    served: int
    local: int
    peer: int
    origin: int
    """Counted by the origin itself."""
    lent: int

    @classmethod
    def read(cls, cluster: Launcher, origin: RunningOrigin) -> "Traffic":
        totals = [cluster.admin(edge.name) for edge in cluster.cluster.edges]
        served = sum((Counter(edge["served"]) for edge in totals), Counter[str]())
        return cls(
            time.monotonic(),
            served.total(),
            served["local"],
            served["peer"],
            origin.stats().body_bytes,
            sum(edge["lent"] for edge in totals),
        )

    def __sub__(self, earlier: "Traffic") -> "Traffic":
        return Traffic(**{name: now - getattr(earlier, name) for name, now in vars(self).items()})

    @property
    def byte_hit_ratio(self) -> float:
        return 1 - self.origin / self.served if self.served else 0.0


def status_page(cluster: Launcher) -> str:
    return f"http://{cluster.cluster.controllers[0].admin}/"
