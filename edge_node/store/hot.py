"""Chunks that can be sent without waiting: small ones in memory, large ones as open files."""

import os
from collections import OrderedDict
from itertools import cycle

from coopcache.ids import ChunkId
from edge_node.store import chunkfile
from edge_node.store.chunkfile import Damaged
from edge_node.store.index import Entry
from edge_node.store.resident import FLAGS, is_resident, open_resident

SMALL = 32 * 1024
# Pages that were in the page cache this recently are taken to be there still.
WARM_FOR = 5.0
_ENTRY_OVERHEAD = 400
# A popular chunk soon has its turn, and a long tail does not churn the table.
_ADMITS_ONE_IN = 32
_NOWHERE = os.open(os.devnull, os.O_WRONLY)


class Chunk:
    """Stays readable after eviction for whoever holds it."""

    __slots__ = (
        "checksums",
        "data",
        "descriptor",
        "id",
        "length",
        "path",
        "record",
        "size",
        "version",
        "warm_until",
    )

    def __init__(self, descriptor: int, path: bytes, chunk_id: ChunkId, size: int) -> None:
        """Owns the descriptor."""
        self.descriptor, self.path = descriptor, path
        self.id, self.size = chunk_id, size
        self.data: bytes | None = None

    @classmethod
    def read(cls, path: bytes, entry: Entry, identity: bytes | None) -> "Chunk":
        """Blocks. Without `identity`, the caller judges the chunk by its record."""
        chunk = cls(os.open(path, os.O_RDONLY), path, entry.chunk, entry.size)
        return chunk._checked(entry, identity)

    @classmethod
    def at_once(cls, path: bytes, entry: Entry, identity: bytes | None) -> "Chunk | None":
        """None if it would wait or take long, and on any fault, which `read` will then name."""
        if not entry.verified or (opened := open_resident(path)) is None:
            return None
        try:
            return cls(opened[0], path, entry.chunk, entry.size)._checked(
                entry, identity, opened[1]
            )
        except (OSError, Damaged, LookupError):
            return None

    def through(self, descriptor: int) -> "Chunk":
        """The same checked chunk with another descriptor, or with -1 for none."""
        twin = Chunk(descriptor, self.path, self.id, self.size)
        twin.length, twin.checksums, twin.version = self.length, self.checksums, self.version
        twin.warm_until = self.warm_until
        return twin

    def _checked(self, entry: Entry, identity: bytes | None, resident: int = 0) -> "Chunk":
        """`resident` is the size of a file that is known to be in memory."""
        trailer = chunkfile.read_trailer(self.descriptor, resident)
        if identity is not None and trailer.identity != identity:
            raise LookupError("the file belongs to another version")
        self.length, self.checksums = trailer.length, trailer.checksums
        self.record = trailer.record if identity is None else b""
        self.version, self.warm_until = "", 0.0
        if self.length <= SMALL:
            self.data = chunkfile.read_verified(self.descriptor, trailer)
            self._close()
        elif not (entry.verified and (resident or self._read_into_page_cache())):
            chunkfile.read_verified(self.descriptor, trailer)
        return self

    def _read_into_page_cache(self) -> bool:
        """So that sendfile on the event loop will not wait for the disk."""
        try:
            if os.sendfile(_NOWHERE, self.descriptor, 0, self.length) < self.length:
                raise Damaged("it was cut short")
        except OSError:
            return False
        return True

    def _close(self) -> None:
        if self.descriptor >= 0:
            os.close(self.descriptor)
            self.descriptor = -1

    __del__ = _close


Piece = tuple[Chunk, int, int]
"""A chunk, and where the wanted bytes start and stop in it."""


class HotChunks:
    """What falls out of memory or loses its descriptor stays known, and is opened for each use."""

    def __init__(self, memory: int, descriptors: int, known: int) -> None:
        self._small: OrderedDict[ChunkId, Chunk] = OrderedDict()
        self._large: OrderedDict[ChunkId, Chunk] = OrderedDict()
        self._closed: OrderedDict[ChunkId, Chunk] = OrderedDict()
        self._memory = self._free_memory = memory
        self._descriptors, self._known = descriptors, known
        self._turns = cycle(range(_ADMITS_ONE_IN))

    def resize(self, memory: int, descriptors: int, known: int) -> None:
        self._free_memory += memory - self._memory
        self._memory, self._descriptors, self._known = memory, descriptors, known
        self._trim()

    def get(self, chunk_id: ChunkId, version: str, now: float) -> Chunk | None:
        if chunk := self._small.get(chunk_id):
            self._small.move_to_end(chunk_id)
        elif chunk := self._large.get(chunk_id):
            if now >= chunk.warm_until:
                if not is_resident(chunk.descriptor, chunk.length):
                    return None
                chunk.warm_until = now + WARM_FOR
            self._large.move_to_end(chunk_id)
        elif not (chunk := self._closed.get(chunk_id)) or not (chunk := self._reopen(chunk, now)):
            return None
        return chunk if chunk.version == version else None

    def add(self, chunk: Chunk, version: str, now: float) -> None:
        chunk.version, chunk.warm_until, chunk.record = version, now + WARM_FOR, b""
        self._keep(chunk)

    def close_some(self) -> None:
        """Gives back half of the open files."""
        for _ in range(-(-len(self._large) // 2)):
            self._large.popitem(last=False)

    def remove(self, chunk_id: ChunkId) -> None:
        self._large.pop(chunk_id, None)
        self._closed.pop(chunk_id, None)
        if chunk := self._small.pop(chunk_id, None):
            self._free_memory += chunk.length + _ENTRY_OVERHEAD

    def _reopen(self, closed: Chunk, now: float) -> Chunk | None:
        its_turn = not next(self._turns)
        if its_turn and closed.length <= SMALL:
            return None  # The caller will read it, and add it.
        if now < closed.warm_until:
            try:
                chunk = closed.through(os.open(closed.path, FLAGS))
            except OSError:
                return None
        elif opened := open_resident(closed.path, closed.length):
            closed.warm_until = now + WARM_FOR
            self._closed.move_to_end(closed.id)
            chunk = closed.through(opened[0])
        else:
            return None
        if its_turn:
            self._keep(chunk)
        return chunk

    def _keep(self, chunk: Chunk) -> None:
        self.remove(chunk.id)
        if chunk.data is None:
            self._large[chunk.id] = chunk
        else:
            self._small[chunk.id] = chunk
            self._free_memory -= chunk.length + _ENTRY_OVERHEAD
        self._trim()

    def _trim(self) -> None:
        while len(self._large) > self._descriptors:
            self._let_go(self._large)
        while self._free_memory < 0:
            self._let_go(self._small)
        while self._closed and len(self._closed) + len(self._large) > self._known:
            self._closed.popitem(last=False)

    def _let_go(self, table: OrderedDict[ChunkId, Chunk]) -> None:
        oldest = next(iter(table.values()))
        self.remove(oldest.id)
        self._closed[oldest.id] = oldest.through(-1)
