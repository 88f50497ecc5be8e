"""What a store asks of a policy."""

from typing import NamedTuple, Protocol

from coopcache.ids import ChunkId
from coopcache.model.locations import Location


class Arrival(NamedTuple):
    """How a chunk reached the edge."""

    borrowed: bool = False
    location: Location | None = None
    """The mapping server's answer, if one was asked and replied."""
    required: bool = False
    """Must be kept if it can fit: a preload, or part of an object that only comes whole."""


class Policy(Protocol):
    """Accounts for a store's room. Sizes are the bytes that chunks take in the store."""

    capacity: int

    @property
    def used(self) -> int: ...

    def hit(self, chunk: ChunkId, now: float, times: int = 1) -> None:
        """A viewer or a child was served a stored chunk."""

    def lent(self, chunk: ChunkId, now: float) -> None:
        """A peer was served a stored chunk."""

    def admit(
        self, chunk: ChunkId, size: int, arrival: Arrival, now: float
    ) -> list[ChunkId] | None:
        """Takes a chunk in and names those evicted for it, or returns None and changes nothing."""

    def restore(self, chunk: ChunkId, size: int, now: float) -> list[ChunkId]:
        """Takes in a chunk found at start. Names those to evict, perhaps this one."""

    def forget(self, chunk: ChunkId) -> None:
        """The store dropped a chunk on its own account: purged, replaced or damaged."""


class Ranking(Policy, Protocol):
    """A policy for the room that a plan leaves free, which grows and shrinks."""

    def size_of(self, chunk: ChunkId) -> int | None:
        """None if the chunk is not held."""

    def shrink(self, now: float) -> list[ChunkId]:
        """Evicts until what is held fits `capacity`."""
