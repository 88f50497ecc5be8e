"""What a simulation measures."""

from dataclasses import dataclass, field
from enum import StrEnum, auto

from coopcache.model.planning import Tuning


class Cause(StrEnum):
    """Why a chunk came from the origin."""

    NEVER_SEEN = auto()
    """Nobody had asked for it before."""
    TOO_LARGE = auto()
    """It does not fit an edge's disk."""
    DECLINED = auto()
    """No edge kept it when it was last fetched."""
    EVICTED = auto()
    """Its last copy gave way to the first copy of another chunk."""
    EVICTED_FOR_DUPLICATE = auto()
    """Its last copy gave way to a further copy of another chunk."""
    BORROWER_TOKENS = auto()
    """An edge had a copy, but the borrower's download bucket refused."""
    LENDER_TOKENS = auto()
    """An edge had a copy, but its upload bucket refused."""
    TOO_SLOW = auto()
    """An edge had a copy, but the link could not bring it within `borrow_delay`."""
    SIMULTANEOUS = auto()
    """The first copy was so new that no mapping server had heard of it."""
    NOT_ASKED = auto()
    """An edge had a copy, but was not listed, or the scheme does not look there."""


@dataclass(slots=True)
class Tally:
    """Bytes to viewers by source, and the causes of those from the origin."""

    local: int = 0
    peer: int = 0
    parent: int = 0
    missed: dict[Cause, int] = field(default_factory=lambda: dict.fromkeys(Cause, 0))

    @property
    def never_seen(self) -> int:
        return self.missed[Cause.NEVER_SEEN]

    @property
    def not_kept(self) -> int:
        """No edge had a copy any more."""
        return self.origin - self.never_seen - self.no_tokens - self.not_found

    @property
    def no_tokens(self) -> int:
        """An edge had a copy, but ICCB was refused, or the link was too slow."""
        causes = Cause.BORROWER_TOKENS, Cause.LENDER_TOKENS, Cause.TOO_SLOW
        return sum(self.missed[cause] for cause in causes)

    @property
    def not_found(self) -> int:
        """An edge had a copy, but was not asked."""
        return self.missed[Cause.SIMULTANEOUS] + self.missed[Cause.NOT_ASKED]

    @property
    def origin(self) -> int:
        return sum(self.missed.values())

    @property
    def total(self) -> int:
        return self.local + self.peer + self.parent + self.origin


@dataclass(frozen=True)
class Result:
    """Figures for the requests after the warm-up."""

    bytes: Tally
    iccb_bytes: int
    iccb_allowed: float
    """Rate times time, over all edges; the bursts come on top."""
    duplicated: float
    """The share of the edges' stored bytes, at the end, that were further copies."""
    tuning: Tuning | None = None

    @property
    def byte_hit_ratio(self) -> float:
        return self.share(self.bytes.total - self.bytes.origin)

    def share(self, size: int) -> float:
        return size / self.bytes.total if self.bytes.total else 0.0

    def as_json(self) -> dict[str, object]:
        sources = ("local", "peer", "parent", "origin")
        causes = ("never_seen", "not_kept", "no_tokens", "not_found")
        result: dict[str, object] = {
            "byte_hit_ratio": self.byte_hit_ratio,
            "served_bytes": {name: getattr(self.bytes, name) for name in sources},
            "origin_bytes_by_cause": {name: getattr(self.bytes, name) for name in causes},
            "origin_bytes_in_detail": {str(cause): n for cause, n in self.bytes.missed.items()},
            "iccb_bytes": self.iccb_bytes,
            "iccb_allowed_bytes": round(self.iccb_allowed),
            "duplicated": self.duplicated,
        }
        if self.tuning:
            result |= {"price": self.tuning.price, "half_life": self.tuning.half_life}
        return result
