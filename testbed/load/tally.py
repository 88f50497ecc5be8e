"""What viewers saw, in bounded memory and in a form that adds up across processes."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from enum import StrEnum

_BUCKETS_PER_E = 100
_MOST_SLOTS = 600


class Fault(StrEnum):
    CONNECT = "no connection"
    TIMEOUT = "timed out"
    STATUS = "error status"
    BROKEN = "broken reply"
    WRONG_RANGE = "wrong range or length"
    WRONG_BYTES = "wrong bytes"
    PLAYLIST = "wrong playlist"


@dataclass
class Histogram:
    """Of seconds, to within half a percent."""

    buckets: Counter[int] = field(default_factory=Counter)

    def __len__(self) -> int:
        return self.buckets.total()

    def __iadd__(self, other: "Histogram") -> "Histogram":
        self.buckets.update(other.buckets)
        return self

    def add(self, seconds: float, times: int = 1) -> None:
        self.buckets[round(math.log(max(seconds, 1e-6)) * _BUCKETS_PER_E)] += times

    def quantile(self, share: float) -> float:
        """Zero if nothing was added."""
        wanted = share * len(self)
        for bucket in sorted(self.buckets):
            wanted -= self.buckets[bucket]
            if wanted <= 0:
                return math.exp(bucket / _BUCKETS_PER_E)
        return 0.0


@dataclass
class Traffic:
    """Of one target, or one stretch of time."""

    requests: int = 0
    errors: int = 0
    body_bytes: int = 0
    first_byte: Histogram = field(default_factory=Histogram)

    def absorb(self, other: "Traffic") -> None:
        """Adds the other's value to each of our counts and histograms."""
        for name, total in vars(self).items():
            if isinstance(total, int | float | Counter | Histogram):
                total += getattr(other, name)
                setattr(self, name, total)


@dataclass
class Tally(Traffic):
    """A view is one viewer's visit to one object; it takes one request or several."""

    complete: Histogram = field(default_factory=Histogram)
    bytes_by_source: Counter[str] = field(default_factory=Counter)
    faults: Counter[Fault] = field(default_factory=Counter)
    examples: dict[Fault, str] = field(default_factory=dict)
    targets: defaultdict[str, Traffic] = field(default_factory=lambda: defaultdict(Traffic))
    views: int = 0
    cut_short: int = 0
    """Views still under way at the end of the run."""
    held_back: int = 0
    """Views that were due while the limit on concurrency was reached."""
    start_up: Histogram = field(default_factory=Histogram)
    seek: Histogram = field(default_factory=Histogram)
    stall: Histogram = field(default_factory=Histogram)
    stalled_views: int = 0
    stalled_seconds: float = 0.0
    played_seconds: float = 0.0
    abandoned: int = 0
    loop_lag: Histogram = field(default_factory=Histogram)
    """How late the generator's own timers fired."""
    start_lag: Histogram = field(default_factory=Histogram)
    """How late it started the views of an open loop that nothing held back."""
    cpu_seconds: float = 0.0
    behind_live: Histogram = field(default_factory=Histogram)
    """From the publication of a live segment or part to its last byte."""

    def merge(self, other: "Tally") -> None:
        self.absorb(other)
        self.examples = other.examples | self.examples
        for target, traffic in other.targets.items():
            self.targets[target].absorb(traffic)


class Timeline:
    """Traffic by time. Slots widen as a run goes on, so that it may last for months."""

    def __init__(self) -> None:
        self.step = 1
        self.slots: defaultdict[int, Traffic] = defaultdict(Traffic)

    def add(self, second: float, traffic: Traffic) -> None:
        while second >= self.step * _MOST_SLOTS:
            narrow, self.slots = self.slots, defaultdict(Traffic)
            self.step *= 2
            for index, slot in narrow.items():
                self.slots[index // 2].absorb(slot)
        self.slots[int(second // self.step)].absorb(traffic)
