"""Links as values, and the named sets of them. No I/O."""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

from coopcache.errors import BadInput

MBIT = 1e6 / 8


@dataclass(frozen=True, slots=True)
class Link:
    round_trip: float = 0.0
    """Seconds, when the link is idle."""
    rate: float = math.inf
    """Bytes a second, in each direction."""

    def __post_init__(self) -> None:
        if not 0 <= self.round_trip < math.inf:
            raise BadInput(f"a link's round trip is zero or more seconds, not {self.round_trip}")
        if not self.rate > 0:
            raise BadInput(f"a link's rate is more than zero bytes a second, not {self.rate}")

    def __str__(self) -> str:
        rate = "no limit" if self.rate == math.inf else f"{self.rate / MBIT:.4g} Mbit/s"
        return f"{self.round_trip * 1000:g} ms, {rate}"


LOOPBACK = Link()


@dataclass(frozen=True, slots=True)
class LinkSet:
    """Every site has one link of each kind to itself."""

    origin: Link = LOOPBACK
    peer: Link = LOOPBACK
    """Carries what the site lends one way, and what it borrows the other. Its round trip is the
    whole of that between two sites."""
    parent: Link = LOOPBACK
    control: Link = LOOPBACK
    """To the controllers and the mapping servers."""

    def __str__(self) -> str:
        links = (f"{kind} {link}" for kind, link in self.by_kind().items() if link != LOOPBACK)
        return "; ".join(links) or "loopback"

    def by_kind(self) -> dict[str, Link]:
        return {kind.name: getattr(self, kind.name) for kind in fields(self)}

    def with_peer_rate(self, rate: float) -> Self:
        """For peer links that are as thin as their ICCB."""
        return replace(self, peer=replace(self.peer, rate=rate))


LINK_SETS = {
    "campus": LinkSet(
        origin=Link(0.020, 200 * MBIT),
        peer=Link(0.002, 1000 * MBIT),
        parent=Link(0.004, 1000 * MBIT),
        control=Link(0.004, 100 * MBIT),
    ),
    "mobile": LinkSet(
        origin=Link(0.060, 100 * MBIT),
        peer=Link(0.010, 50 * MBIT),
        parent=Link(0.030, 100 * MBIT),
        control=Link(0.030, 10 * MBIT),
    ),
    "satellite": LinkSet(
        origin=Link(0.620, 50 * MBIT),
        peer=Link(0.020, 20 * MBIT),
        parent=Link(0.620, 50 * MBIT),
        control=Link(0.620, 5 * MBIT),
    ),
}


def named_links(name: str) -> LinkSet:
    if (links := LINK_SETS.get(name.strip().lower())) is None:
        raise BadInput(f"{name!r} is not a set of links; use one of {', '.join(LINK_SETS)}")
    return links
