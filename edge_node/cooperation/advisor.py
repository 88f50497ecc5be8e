"""Keeps the adaptive policy informed: of the tuning, the prices, and the rest of the cluster."""

from operator import mul

from coopcache.model.decay import FIRST_HALF_LIFE, SCALES, DecayClock
from coopcache.model.locations import Digest
from coopcache.model.planning import Report, Tuning, joint_price
from edge_node.cooperation.bucket import TokenBucket
from edge_node.cooperation.counter import RequestCounter
from edge_node.cooperation.forecast import Appraiser
from edge_node.cooperation.policies.adaptive import Adaptive
from edge_node.cooperation.pressure import Pressure

# An edge's demand is averaged over about ten tunings.
_DEMAND_MEMORY = 0.9
# An edge's own upload price swings with each popular chunk that it takes. Heeding it in part
# still evens out the lending, and does not throw out the whole store.
_OWN_UPLOAD = 0.4
# Forecasts look ahead for as long as viewers take to ask for this many times the capacity.
_HORIZON = 1.5


class Advisor:
    def __init__(
        self, capacity: int, upload: TokenBucket, download: TokenBucket, now: float
    ) -> None:
        self._clock = DecayClock(FIRST_HALF_LIFE)
        self.policy = Adaptive(capacity, self._clock)
        self.uncounted = RequestCounter()
        """Requests of which no mapping server has heard."""
        self.edges = 1
        self.measure(capacity, upload, download, now)
        self._tuning: Tuning | None = None
        self._requests = self._seconds = 0.0
        self._own_demand = self._cluster_demand = 0.0
        self._served_bytes = self._served_seconds = 0.0

    def measure(
        self, capacity: int, upload: TokenBucket, download: TokenBucket, now: float
    ) -> None:
        """Prices start afresh, since those of another allowance say little of this one."""
        self._upload = Pressure(upload, capacity, now)
        self._download = Pressure(download, capacity, now)

    def observe(self, now: float) -> None:
        self._upload.observe(now)
        self._download.observe(now)

    def tune(self, tuning: Tuning, now: float) -> None:
        usable = len(tuning.cluster_weights) == len(tuning.local_weights) == SCALES
        if tuning == self._tuning or not usable or not tuning.half_life > 0:
            return
        self._tuning = tuning
        self._clock.read(now)
        self._clock.half_life = tuning.half_life
        self._own_demand = self._own_demand * _DEMAND_MEMORY + self._requests
        self._cluster_demand = self._cluster_demand * _DEMAND_MEMORY + tuning.demand * self._seconds
        self._requests = self._seconds = 0.0
        self._served_bytes *= _DEMAND_MEMORY
        self._served_seconds *= _DEMAND_MEMORY
        self._appraise(tuning, now)

    def tick(self, report: Report, now: float) -> Digest:
        """Adds the prices to a report, and gives the digest that goes with it."""
        self._requests += sum(report.requests)
        self._seconds += report.seconds
        self._served_bytes += sum(map(mul, report.requests, report.sizes))
        self._served_seconds += report.seconds
        report.upload_price = self._upload.price(now)
        report.download_price = self._download.price(now)
        if self._tuning is not None:
            report.half_life = self._tuning.half_life
            self._appraise(self._tuning, now)
        return Digest(self.uncounted.drain()[0], self.policy.doubts(), report.half_life or None)

    def _appraise(self, tuning: Tuning, now: float) -> None:
        share = 1 / self.edges
        if self._cluster_demand:
            share = min(self._own_demand / self._cluster_demand, 1.0)
        turnover = 0.0
        if self._served_bytes >= 1:
            turnover = self.policy.capacity * self._served_seconds / self._served_bytes
        upload = tuning.upload_price + _OWN_UPLOAD * (self._upload.price(now) - tuning.upload_price)
        self.policy.appraiser = Appraiser(
            tuning,
            share,
            borrowing=joint_price(self._download.price(now), tuning.upload_price),
            lending=joint_price(tuning.download_price, upload),
            alone=self.policy.alone,
            horizon=_HORIZON * turnover,
        )
