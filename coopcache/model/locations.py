"""What edges and the mapping servers tell each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from coopcache.ids import ChunkId
from coopcache.model.decay import SCALES


class Location(NamedTuple):
    """A mapping server's answer for one chunk. It never lists or counts the asker."""

    holders: tuple[str, ...] = ()
    """Prospective cache locations (PCLs): nearest first, then least busy, then newest."""
    domains: tuple[int, ...] = ()
    """In privacy mode, the holders' domains in place of their names."""
    copies: int = 0
    popularity: float = 0.0
    """The decayed cluster-wide request count."""
    size: int = 0
    """Zero if unknown."""
    recent: tuple[float, ...] = ()
    """The same count on shorter time scales (see coopcache.model.decay)."""
    elders: int = 0
    """The copies listed before the asker's own: all of them, if it has none."""
    fetching: tuple[str, ...] = ()
    """Edges that missed the chunk a moment before the asker, and probably have it on its way."""

    def plus_one(self) -> "Location":
        """An uncounted lookup's answer, as it would have been if it had been counted."""
        recent = tuple(count + 1 for count in self.recent or (0.0,) * (SCALES - 1))
        return self._replace(popularity=self.popularity + 1, recent=recent)


class Locator(Protocol):
    """The mapping servers, as a request sees them."""

    @property
    def round_trip(self) -> float: ...

    async def survey(self, chunks: Sequence[ChunkId], count_first: bool) -> dict[ChunkId, Location]:
        """Chunks that no shard answers for in time are left out."""


@dataclass(slots=True)
class Digest:
    """What an edge sends to the mapping servers on each report interval."""

    requests: dict[ChunkId, int] = field(default_factory=dict)
    """Viewers' requests that no lookup has counted."""
    doubts: list[ChunkId] = field(default_factory=list)
    """Chunks to be answered with a Location, without counting a request."""
    half_life: float | None = None
