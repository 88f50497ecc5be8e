"""The cluster to simulate, and the defaults that follow from the requests."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, get_args

import numpy as np

from coopcache.config import PolicyName
from coopcache.config.mapping import MappingSettings
from coopcache.config.planning import PlanningSettings
from coopcache.config.tuning import BreadcrumbSettings, Limits
from coopcache.errors import BadInput
from testbed.links.link import LinkSet
from testbed.requests import Requests

BASELINES = (
    "independent-lru",
    "sibling-lru",
    "hash-lru",
    "independent-s3fifo",
    "sibling-s3fifo",
    "independent-tinylfu",
    "sibling-tinylfu",
)
CEILING = "pooled-belady"
POLICIES: tuple[str, ...] = (*BASELINES, *get_args(PolicyName), CEILING)

_BURST_CHUNKS = 20
# For each site. At ten requests a second, a tuning comes at the daemons' default of ten seconds.
_REQUESTS_PER_TUNING = 100
_REQUESTS_PER_PLAN = 1000
_REPORTS_PER_PLAN = 5
_FEWEST_PLANS = 60


class Tier(NamedTuple):
    """A level of parents, each over `fan_in` nodes of the level below. Capacity 0 makes routers."""

    fan_in: int
    capacity: int


@dataclass(frozen=True)
class Scenario:
    """One edge for each site. Sizes are bytes, times are seconds, and None means the default."""

    capacity: int
    iccb_share: float = 0.25
    """Each edge's up and down rate, as a share of the mean demand of one site."""
    iccb_burst: int | None = None
    chunk_size: int = 2**20
    warmup: float = 0.5
    """The share of the requests that is left out of the figures."""
    tiers: tuple[Tier, ...] = ()
    report_interval: float | None = None
    plan_interval: float | None = None
    notice_delay: float | None = None
    """How long the mapping servers take to hear that a chunk was stored or dropped."""
    controller_fails_at: float | None = None
    mapping_fails_at: float | None = None
    """The shares of the requests after which these are down for good."""
    mapping: MappingSettings = field(default_factory=MappingSettings)
    planning: PlanningSettings = field(default_factory=PlanningSettings)
    breadcrumbs: BreadcrumbSettings = field(default_factory=BreadcrumbSettings)
    links: LinkSet = field(default_factory=LinkSet)
    """They limit coopcache's own policies. The baselines' transfers take no time."""
    thin_peers: bool = False
    """Peer links are as thin as their ICCB."""
    borrow_delay: float = Limits().borrow_delay

    def __post_init__(self) -> None:
        _check(0 <= self.capacity < 2**62, "--capacity", "a size of zero or more, below 4096PiB")
        _check(0 <= self.iccb_share <= 1e6, "--iccb-share", "a share from 0 up, such as 0.25")
        _check(1024 <= self.chunk_size <= 2**24, "--chunk-size", "from 1KiB to 16MiB")
        _check(0 <= self.warmup < 1, "--warmup", "a share from 0 to below 1, such as 0.5")
        _check(self.burst >= self.chunk_size, "--iccb-burst", "at least one chunk (--chunk-size)")
        _check(all(tier.fan_in > 0 for tier in self.tiers), "--tier", "over one node or more")
        for option, seconds in (
            ("--report-interval", self.report_interval),
            ("--plan-interval", self.plan_interval),
        ):
            _check(seconds is None or 0 < seconds < math.inf, option, "longer than zero")
        for option, share in (
            ("--controller-fails-at", self.controller_fails_at),
            ("--mapping-fails-at", self.mapping_fails_at),
        ):
            _check(share is None or 0 <= share <= 1, option, "a share of the run, from 0 to 1")

    @property
    def burst(self) -> int:
        return _BURST_CHUNKS * self.chunk_size if self.iccb_burst is None else self.iccb_burst

    def iccb_rate(self, requests: Requests) -> float:
        """Bytes a second, up and down, for each edge."""
        total = requests.bytes_read
        return self.iccb_share * total / _duration(requests) / len(requests.site_names)

    def timed_for(self, requests: Requests, policy: str) -> "Scenario":
        """Fills in the intervals by the pace of the requests, so that any time scale works."""
        per_site = _REQUESTS_PER_TUNING if policy == "adaptive" else _REQUESTS_PER_PLAN
        per_plan = min(per_site * len(requests.site_names), len(requests) / _FEWEST_PLANS)
        plan = self.plan_interval or _time_of(per_plan, requests)
        report = self.report_interval or plan / _REPORTS_PER_PLAN
        delay = min(0.01, report / 200) if self.notice_delay is None else self.notice_delay
        delay += self.links.control.round_trip if self.notice_delay is None else 0
        rate = self.iccb_rate(requests) if self.thin_peers else 0
        links = self.links.with_peer_rate(rate) if rate else self.links
        return replace(
            self, report_interval=report, plan_interval=plan, notice_delay=delay, links=links
        )


def _check(holds: bool, option: str, wanted: str) -> None:
    if not holds:
        raise BadInput(f"{option} must be {wanted}")


def _duration(requests: Requests) -> float:
    if not len(requests) or requests.time[-1] <= requests.time[0]:
        raise BadInput(
            "the requests span no time, so ICCB cannot be a share of their rate; "
            "give requests at two different times or more"
        )
    return float(requests.time[-1] - requests.time[0])


def _time_of(count: float, requests: Requests) -> float:
    """The usual time that so many requests take. A median, so that idle gaps do not stretch it."""
    count = max(round(count), 1)
    mean = _duration(requests) * count / len(requests)
    spans = np.diff([batch.time[0] for batch in requests.batches(count)])
    return (float(np.median(spans)) if len(spans) else 0.0) or mean
