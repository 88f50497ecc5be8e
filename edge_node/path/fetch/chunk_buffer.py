"""A chunk on its way in, which any number of viewers read as it arrives."""

import asyncio
from bisect import bisect_right

from edge_node.http.wire import Buffer
from edge_node.outcomes import Source
from edge_node.path.fetch.memory import FillMemory, Lease
from edge_node.store.chunkfile import block_checksums


class Signal:
    """Wakes all who wait, each time that something changes."""

    __slots__ = ("_waiters",)

    def __init__(self) -> None:
        self._waiters: list[asyncio.Future[None]] = []

    def wait(self) -> asyncio.Future[None]:
        self._waiters.append(asyncio.get_running_loop().create_future())
        return self._waiters[-1]

    def notify(self) -> None:
        waiters, self._waiters = self._waiters, []
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)


class ChunkBuffer:
    """Offsets are within the chunk. Several sources may write to it at once, each its own part."""

    def __init__(self, index: int, size: int, memory: FillMemory) -> None:
        self.index, self.size = index, size
        self.received = 0
        """How far it can be read."""
        self.complete = False
        self.settled = False
        """Stored, refused or failed: nothing more will happen."""
        self.checksums: tuple[int, ...] = ()
        """Of a complete chunk with no validator."""
        self.changed = Signal()
        self._memory, self._lease = memory, Lease()
        self._reserved = False
        self._granted: asyncio.Future[None] | None = None
        self._offsets: list[int] = []
        self._early: dict[int, tuple[Buffer, Source]] = {}
        self._stretches: list[tuple[int, Source]] = []
        """Where each stretch from one source begins."""

    @classmethod
    def past_the_end(cls, index: int, memory: FillMemory) -> "ChunkBuffer":
        """For a reader who went on while the length was unknown."""
        buffer = cls(index, 0, memory)
        buffer.complete = buffer.settled = True
        return buffer

    def __del__(self) -> None:
        self._memory.release(self._lease)

    @property
    def parts(self) -> list[Buffer]:
        return self._lease.parts

    @property
    def gone(self) -> bool:
        """The bytes have left memory. They may be in the store, or may have to be fetched."""
        return self._lease.ended

    def reserve(self) -> asyncio.Future[None] | None:
        """Asks for its memory, once. Gives what to wait for, unless the memory is there."""
        if not self._reserved and not self.gone:
            self._reserved, self._granted = True, self._memory.reserve(self._lease, self.size)
        return None if self._granted is None or self._granted.done() else self._granted

    def add(self, offset: int, piece: Buffer, source: Source) -> None:
        if offset > self.received:
            self._early[offset] = piece, source
            return
        self._append(piece, source)
        while early := self._early.pop(self.received, None):
            self._append(*early)
        self.changed.notify()

    def finish(self, with_checksums: bool) -> None:
        self.size, self.complete = self.received, True
        if with_checksums:
            self.checksums = block_checksums(self.parts)
        self.changed.notify()

    def settle(self, *, keep_in_memory: bool) -> None:
        self.settled = True
        self._early.clear()
        if keep_in_memory:
            self._memory.idle(self._lease)
        else:
            self._memory.release(self._lease)
        self.changed.notify()

    async def reach(self, offset: int) -> None:
        """Waits until the byte at `offset` is here, or never will be."""
        while offset >= self.received and not (self.complete or self.settled):
            await self.changed.wait()

    def stretch_at(self, offset: int) -> tuple[Source, int]:
        """Where the byte at `offset` was found, and how far that source's bytes go on."""
        source, end = Source.LOCAL, self.received
        for start, source in reversed(self._stretches):
            if start <= offset:
                return source, end
            end = start
        return source, end

    def bytes_by_source(self) -> dict[Source, int]:
        sizes, end = dict[Source, int](), self.received
        for start, source in reversed(self._stretches):
            sizes[source], end = sizes.get(source, 0) + end - start, start
        return sizes

    def slices(self, start: int, end: int) -> list[Buffer]:
        self._memory.touch(self._lease)
        first, last = bisect_right(self._offsets, start) - 1, bisect_right(self._offsets, end - 1)
        parts = self._lease.parts[first:last]
        parts[-1] = memoryview(parts[-1])[: end - self._offsets[last - 1]]
        parts[0] = memoryview(parts[0])[start - self._offsets[first] :]
        return parts

    def _append(self, piece: Buffer, source: Source) -> None:
        if not self._stretches or self._stretches[-1][1] is not source:
            self._stretches.append((self.received, source))
        self._lease.parts.append(piece)
        self._offsets.append(self.received)
        self.received += len(piece)
        if self.received > self._lease.size:
            self._memory.grow(self._lease, self.received - self._lease.size)
