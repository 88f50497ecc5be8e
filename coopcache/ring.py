"""Consistent hashing with virtual nodes. Edges and shards share it, so a lookup takes one hop."""

from bisect import bisect_left
from collections.abc import Iterable

from xxhash import xxh3_64_intdigest

from coopcache.ids import ChunkId

# Not a setting, because every daemon must place the same points.
VIRTUAL_NODES = 256
_SPACE = 2**64


class Ring:
    """Which shards hold a chunk's entry. Chunk IDs are hashes already, so they are the keys."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self.names = frozenset(names)
        points = sorted(
            (xxh3_64_intdigest(f"{name}#{number}".encode()), name)
            for name in self.names
            for number in range(VIRTUAL_NODES)
        )
        self._points = [point for point, _ in points]
        self._shards = _with_successors([name for _, name in points])
        # Keys beyond the last point wrap round to the first.
        self._shards.append(self._shards[0] if points else ())

    def shards(self, chunk: ChunkId) -> tuple[str, ...]:
        """The owner, then its successor if there is another shard."""
        return self._shards[bisect_left(self._points, chunk)]

    def share(self, name: str) -> float:
        """The part of all keys that a shard owns."""
        points = self._points
        arcs = (
            (point - points[index - 1]) % _SPACE
            for index, point in enumerate(points)
            if self._shards[index][0] == name
        )
        return sum(arcs) / _SPACE


def _with_successors(owners: list[str]) -> list[tuple[str, ...]]:
    if len(set(owners)) < 2:
        return [(owner,) for owner in owners]
    pairs: list[tuple[str, ...]] = []
    for index, owner in enumerate(owners):
        while (successor := owners[index % len(owners)]) == owner:
            index += 1
        pairs.append((owner, successor))
    return pairs
