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

    @property
    def is_awaited(self) -> bool:
        return not all(waiter.done() for waiter in self._waiters)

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
        self.queued = False
        """It waits for memory, which fills that wait for peers may hold."""
        self.complete = False
        self.settled = False
        """Stored, refused or failed: nothing more will happen."""
        self.checksums: tuple[int, ...] = ()
        """Of a complete chunk with no validator."""
        self.error: Exception | None = None
        self.resumable = False
        """Its error is no reason to give up: readers may fetch the chunk again."""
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

    async def reserve(self, *, at_once: bool = False) -> bool:
        """Says whether it had to wait."""
        if self.record.length is None:
            return False
        self.queued = True
        waited = await self._memory.reserve(self._lease, self.size, at_once=at_once)
        self.queued = False
        return waited

    async def pour(self, reply: Reply) -> None:
        """Takes from the reply until the chunk is full or the reply ends."""
        self.source = reply.source
        # Held back until it is all here: what nobody could finish if a peer failed, and a range
        # whose length is not known to agree with its Content-Range until it ends.
        doubtful = reply.status == 206 and reply.content_length is None
        held_back = doubtful or (reply.via is Source.PEER and not self.record.spliceable)
        await reply.skip_to(self.start + self.received)
        pieces, room = [], self.size - self.received
        piece = await reply.read(room) if room else b""
        while not self._memory.claim(self._lease):
            await self.reserve()
        reply.make_room_until(self.start + self.size)
        while piece:
            room -= len(piece)
            if held_back:
                pieces.append(piece)
            else:
                self._add(piece)
            piece = await reply.read(room) if room else b""
        for piece in pieces:
            self._add(piece)

    def _add(self, piece: Buffer) -> None:
        self._lease.parts.append(piece)
        self._offsets.append(self.received)
        self.received += len(piece)
        if self.received > self._lease.size:
            self._memory.grow(self._lease, self.received - self._lease.size)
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
