"""What each peer, parent and origin has lately delivered. No I/O."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from coopcache.model.links import LinkReport
from coopcache.model.round_trip import RoundTrip
from edge_node.outcomes import Source

# Taking an unknown link for fast is safe on both sides: a loan that proves slow is taken over,
# and a fast upstream leaves loans the least time.
_UNMEASURED_RATE = 1e9 / 8
_FASTEST = 10 * _UNMEASURED_RATE
_HALF_LIFE = 0.15
"""In seconds of transfer."""
_FEWEST_SECONDS = 0.001
# A link that is avoided for being slow would never be measured again, so old news is doubted.
_TRUSTED_FOR, _DOUBT_DOUBLES_IN, _MOST_DOUBLINGS = 3.0, 5.0, 16


class Pace(NamedTuple):
    round_trip: float
    rate: float
    backlog: float = 0
    """Bytes already asked for, which come first."""
    lends_runs: bool = True
    """False for an edge of release 0.1, which lends one whole chunk at a time."""

    @property
    def fair_wait(self) -> float:
        """For the head of a reply."""
        return 2 * self.seconds_for(0) + 0.1

    def seconds_for(self, size: float) -> float:
        return self.round_trip + (self.backlog + size) / self.rate

    def bytes_within(self, seconds: float) -> float:
        return (seconds - self.round_trip) * self.rate - self.backlog


class LinkEstimate:
    """The rate is that of all transfers together, over the time in which any was waited for."""

    def __init__(self) -> None:
        self.round_trip = RoundTrip()
        self.lends_runs = True
        self.on_loan = 0
        """Bytes asked of lenders over it, and not yet here."""
        self._bytes = self._seconds = 0.0
        self._waiting = 0
        self._updated = self.answered_at = 0.0

    @property
    def rate(self) -> float | None:
        """Bytes a second, once enough has been seen."""
        return max(self._bytes, 1) / self._seconds if self._seconds >= _FEWEST_SECONDS else None

    def pace(self, now: float, backlog: int = 0) -> Pace:
        rate = self.rate or _UNMEASURED_RATE
        if not self._waiting:
            rate = max(rate, min(rate * _doubt(now - self._updated), _UNMEASURED_RATE))
        round_trip = self.round_trip.smoothed / _doubt(now - self.answered_at)
        return Pace(round_trip, rate, backlog, self.lends_runs)

    def answered(self, seconds: float, now: float) -> None:
        self.round_trip.sample(seconds)
        self.answered_at = now

    def wait_begins(self, now: float) -> None:
        self._advance(now)
        self._waiting += 1

    def wait_ends(self, now: float) -> None:
        self._advance(now)
        self._waiting -= 1

    def delivered(self, size: int) -> None:
        self._bytes = min(self._bytes + size, max(self._seconds * _FASTEST, size))

    def _advance(self, now: float) -> None:
        passed, self._updated = now - self._updated, now
        kept = 0.5 ** (passed / _HALF_LIFE) if self._waiting else 1 / _doubt(passed)
        self._bytes *= kept
        self._seconds = self._seconds * kept + (passed if self._waiting else 0)


def _doubt(age: float) -> float:
    return float(2 ** min(max(age - _TRUSTED_FOR, 0) / _DOUBT_DOUBLES_IN, _MOST_DOUBLINGS))


class Links:
    def __init__(self) -> None:
        self.edges: defaultdict[str, LinkEstimate] = defaultdict(LinkEstimate)
        self.origins: defaultdict[str, LinkEstimate] = defaultdict(LinkEstimate)
        self.loans = LinkEstimate()
        """Of all lenders together, since their bytes may cross one thin link."""

    def pace(self, name: str, seconds: float, now: float) -> Pace:
        """Of the edge's own link or the shared one, whichever brings less in that time.

        A lender's rate was measured beside other loans, so they must not be charged to it again.
        """
        link = self.edges[name]
        own = link.pace(now, link.on_loan)
        shared = own._replace(rate=max(self.loans.pace(now).rate, own.rate))
        shared = shared._replace(backlog=self.loans.on_loan)
        return min(own, shared, key=lambda pace: pace.bytes_within(seconds))

    def report(self, ancestors: Sequence[str]) -> list[LinkReport]:
        """The links that have been measured."""
        named = [(Source.ORIGIN, name, link) for name, link in self.origins.items()]
        for name, link in self.edges.items():
            named.append((Source.PARENT if name in ancestors else Source.PEER, name, link))
        return [
            LinkReport(str(kind), name, link.round_trip.smoothed, link.rate)
            for kind, name, link in named
            if link.round_trip.measured
        ]
