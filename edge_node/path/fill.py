"""A chunk on its way in, which any number of viewers read as it arrives."""

import asyncio
from bisect import bisect_right

from edge_node.http.wire import Buffer
from edge_node.outcomes import Source
from edge_node.path.memory import FillMemory, Lease
from edge_node.store.chunkfile import block_checksums
from edge_node.store.record import Record
from edge_node.upstream.reply import Reply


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


class Fill:
    def __init__(
        self, record: Record, index: int, chunk_size: int, owner: object, memory: FillMemory
    ) -> None:
        self.record, self.index, self.owner = record, index, owner
        self.start = index * chunk_size
        self.size = record.chunk_length(index, chunk_size)
        self.received = 0
        self.source = Source.LOCAL
        self.borrowing = False
        """It may be waiting for a peer, so a peer must not wait for it."""
        self.complete = False
        self.settled = False
        """Stored, refused or failed: nothing more will happen."""
        self.checksums: tuple[int, ...] = ()
        """Of a complete chunk with no validator."""
        self.error: Exception | None = None
        self.changed = Signal()
        self._memory = memory
        self._lease = Lease()
        self._offsets: list[int] = []

    def __del__(self) -> None:
        self._memory.release(self._lease)

    @property
    def parts(self) -> list[Buffer]:
        return self._lease.parts

    @property
    def gone(self) -> bool:
        """The bytes have left memory. They may be in the store, or may have to be fetched."""
        return self._lease.ended

    async def reserve(self) -> None:
        if self.record.length is not None:
            await self._memory.reserve(self._lease, self.size)

    async def pour(self, reply: Reply) -> None:
        """Takes from the reply until the chunk is full or the reply ends."""
        self.source = reply.source
        # Without a validator nobody could finish what a failing peer began, so take it whole.
        streaming = self.record.spliceable or reply.via is not Source.PEER
        await reply.skip_to(self.start + self.received)
        filled = self.received
        while filled < self.size and (piece := await reply.read(self.size - filled)):
            self._lease.parts.append(piece)
            self._offsets.append(filled)
            filled += len(piece)
            if filled > self._lease.size:
                self._memory.grow(self._lease, filled - self._lease.size)
            if streaming or filled == self.size:
                self.received = filled
                self.changed.notify()

    def finish(self) -> None:
        self.size, self.complete = self.received, True
        if not self.record.spliceable:
            self.checksums = block_checksums(self.parts)
        self.changed.notify()

    def settle(self, *, keep_in_memory: bool, error: Exception | None = None) -> None:
        # A traceback would hold the frames that hold this fill, and so its memory.
        self.settled, self.error = True, error and error.with_traceback(None)
        if keep_in_memory:
            self._memory.idle(self._lease)
        else:
            self._memory.release(self._lease)
        self.changed.notify()

    async def reach(self, offset: int) -> None:
        """Waits until the byte at `offset` of the chunk is here, or never will be."""
        while offset >= self.received and not (self.complete or self.settled):
            await self.changed.wait()

    def slices(self, start: int, end: int) -> list[Buffer]:
        self._memory.touch(self._lease)
        first, last = bisect_right(self._offsets, start) - 1, bisect_right(self._offsets, end - 1)
        parts = self._lease.parts[first:last]
        parts[-1] = memoryview(parts[-1])[: end - self._offsets[last - 1]]
        parts[0] = memoryview(parts[0])[start - self._offsets[first] :]
        return parts
