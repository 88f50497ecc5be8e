"""What a simulation measures."""

from dataclasses import asdict, dataclass

from coopcache.model.planning import Tuning


@dataclass(slots=True)
class Tally:
    """Bytes to viewers by source, and the causes of those from the origin."""

    local: int = 0
    peer: int = 0
    parent: int = 0
    never_seen: int = 0
    """Nobody had asked for the chunk before."""
    not_kept: int = 0
    """No edge had a copy any more."""
    no_tokens: int = 0
    """An edge had a copy, but ICCB was refused."""
    not_found: int = 0
    """An edge had a copy, but was not asked."""

    @property
    def origin(self) -> int:
        return self.never_seen + self.not_kept + self.no_tokens + self.not_found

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
        counts = asdict(self.bytes)
        sources = {name: counts.pop(name) for name in ("local", "peer", "parent")}
        result: dict[str, object] = {
            "byte_hit_ratio": self.byte_hit_ratio,
            "served_bytes": sources | {"origin": self.bytes.origin},
            "origin_bytes_by_cause": counts,
            "iccb_bytes": self.iccb_bytes,
            "iccb_allowed_bytes": round(self.iccb_allowed),
            "duplicated": self.duplicated,
        }
        if self.tuning:
            result |= {"price": self.tuning.price, "half_life": self.tuning.half_life}
        return result
