"""What an edge says of its links, and when its cooperation counts as stopped. No I/O."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

MOST_PEER_LINKS = 16
"""In reports and metrics, which must not grow with the cluster."""
# The other reasons, no holder and no tokens, are how a well cluster works. The rule is also
# written in deploy/prometheus/alerts.yml.
_OBSTACLES = ("no-lookup", "holder-down", "declined", "too-slow")
_MISSED_FOR_EACH_BORROWED, _IDLE_ICCB = 20, 0.1


@dataclass(frozen=True, slots=True)
class LinkReport:
    kind: str
    """origin, parent, peer or mapping."""
    name: str
    round_trip: float
    rate: float | None = None
    """Bytes a second, once a transfer has been long enough to tell."""


def most_telling(links: Iterable[LinkReport]) -> list[LinkReport]:
    """All but the faster peers."""
    by_rate = sorted(links, key=lambda link: (link.rate or math.inf, link.name))
    peers = [link for link in by_rate if link.kind == "peer"]
    return [link for link in by_rate if link.kind != "peer"] + peers[:MOST_PEER_LINKS]


def why_stopped(not_borrowed: Mapping[str, float], borrowed: float, iccb: float) -> str | None:
    """The main obstacle, if an edge that has ICCB to spare borrows next to nothing. Takes rates."""
    obstructed = {reason: not_borrowed.get(reason, 0) for reason in _OBSTACLES}
    mostly_missed = sum(obstructed.values()) > _MISSED_FOR_EACH_BORROWED * borrowed
    if mostly_missed and borrowed < _IDLE_ICCB * iccb:
        return max(obstructed, key=obstructed.__getitem__)
    return None
