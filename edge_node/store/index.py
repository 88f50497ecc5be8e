"""Which chunks are on disk. Entries are packed into integers, since there can be millions."""

from collections.abc import Iterator
from typing import NamedTuple

from coopcache.ids import ChunkId

LAST_POSITION = 10**9 - 1
_MASK_32 = 2**32 - 1


class Entry(NamedTuple):
    family: int
    """The hash of the cache key, shared by every variant."""
    chunk: ChunkId
    position: int
    """The chunk's index in its object."""
    size: int
    verified: bool = False
    """The file has been written or checked in this process."""


class Index:
    def __init__(self) -> None:
        self._entries: dict[ChunkId, int] = {}
        # A first chunk without Vary has its family's ID, so small objects need no list.
        self._relatives: dict[int, list[ChunkId]] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, chunk: ChunkId) -> bool:
        return chunk in self._entries

    def __iter__(self) -> Iterator[Entry]:
        """Safe while entries come and go."""
        return filter(None, map(self.get, list(self._entries)))

    def get(self, chunk: ChunkId) -> Entry | None:
        packed = self._entries.get(chunk)
        if packed is None:
            return None
        position, size = packed >> 33 & _MASK_32, packed >> 1 & _MASK_32
        return Entry(packed >> 65 ^ chunk, chunk, position, size, bool(packed & 1))

    def add(self, entry: Entry) -> None:
        family, chunk, position, size, verified = entry
        self._entries[chunk] = (family ^ chunk) << 65 | position << 33 | size << 1 | verified
        if chunk != family:
            self._relatives.setdefault(family, []).append(chunk)

    def mark_verified(self, chunk: ChunkId) -> None:
        self._entries[chunk] |= 1

    def remove(self, chunk: ChunkId) -> Entry:
        entry = self.get(chunk)
        assert entry
        del self._entries[chunk]
        if chunk != entry.family:
            self._relatives[entry.family].remove(chunk)
            if not self._relatives[entry.family]:
                del self._relatives[entry.family]
        return entry

    def family(self, family: int) -> list[Entry]:
        chunks = (family, *self._relatives.get(family, ()))
        return [entry for entry in map(self.get, chunks) if entry and entry.family == family]
