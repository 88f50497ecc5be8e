"""A run of chunks that is being fetched: its buffers, its readers, and how far it may go."""

import asyncio
import time

from coopcache.ids import chunk_count
from edge_node.outcomes import Interruption
from edge_node.path.fetch.chunk_buffer import ChunkBuffer, Signal
from edge_node.path.fetch.errand import Errand
from edge_node.path.fetch.memory import FillMemory
from edge_node.path.request import CacheRequest
from edge_node.store.record import Record
from edge_node.upstream.reply import UpstreamError

Failure = Interruption | UpstreamError
# A reader this near to the next chunk waits for it, sooner than make a request of its own.
_NEAR = 2
_BREAK_IS_NEWS_FOR = 1.0


class Run:
    """Chunks `first` up to `stop` of one version. It stays just ahead of its fastest reader."""

    def __init__(
        self, errand: Errand, record: Record, chunks: range, chunk_size: int, memory: FillMemory
    ) -> None:
        self.errand, self.record = errand, record
        self.first, self.stop = chunks.start, chunks.stop
        self.next = self.first
        """The first chunk that has no buffer yet."""
        self.granted = self.first + 1
        """Chunks before this one are fetched whether or not a reader is near."""
        self.storing = True
        self.began_unsized = record.length is None
        self.hurried = False
        """Somebody waits to learn its length."""
        self.ended = False
        self.failure: Failure | None = None
        self._ended_at = 0.0
        self.failed_at = self.stop
        """The first chunk that it did not finish."""
        self.buffers: dict[int, ChunkBuffer] = {}
        self.cursors: dict[Errand, int] = {}
        self.changed = Signal()
        self._chunk_size, self._memory = chunk_size, memory

    @property
    def is_all(self) -> bool:
        length = self.record.length
        return self.first == 0 and (
            length is None or self.stop >= chunk_count(length, self._chunk_size)
        )

    @property
    def comes_whole(self) -> bool:
        """A chunk that is left out would cost the whole transfer again."""
        record = self.record
        in_one_body = record.whole_only or not record.spliceable or record.length is None
        return in_one_body and self.is_all and not record.fits_one_chunk(self._chunk_size)

    @property
    def is_spent(self) -> bool:
        return self.ended and not self.cursors and not self.buffers

    @property
    def has_just_broken(self) -> bool:
        """It has used up its retries, which each of its readers must not repeat."""
        recent = time.monotonic() - self._ended_at < _BREAK_IS_NEWS_FOR
        return recent and isinstance(self.failure, UpstreamError)

    def covers(self, index: int) -> bool:
        """Whether it has the chunk in memory, or is to fetch it."""
        if index < self.next:
            return index in self.buffers and not self.buffers[index].gone
        return index < self.stop and not self.ended

    def reaches(self, index: int) -> bool:
        """Whether waiting for it to bring the chunk beats a new request."""
        near = index < max(self.next + _NEAR, self.granted) or self.comes_whole
        return near and self.covers(index)

    def may_serve(self, request: CacheRequest, index: int) -> bool:
        if not (request.must_not_wait_for_loans and self.errand.borrowing):
            return True
        return index in self.buffers and self.buffers[index].complete

    def move(self, errand: Errand, index: int | None) -> None:
        """Says where a reader is. None: it has left."""
        if index is None:
            self.cursors.pop(errand, None)
        else:
            self.cursors[errand] = index
        self.trim()

    async def buffer(self, index: int) -> ChunkBuffer | None:
        while self.next <= index < self.stop and not self.ended:
            await self.changed.wait()
        return self.buffers.get(index)

    async def measure(self) -> None:
        """Reads on until the length is known, or the object proves too long to keep."""
        self.hurried = True
        self.changed.notify()
        while self.storing and not self.ended:
            await self.changed.wait()

    async def is_wanted(self, index: int, read_ahead: int) -> bool:
        """Waits until the chunk is to be fetched, or never will be."""
        while index < self.stop and not self.ended:
            if index < max(self.granted, self.next):
                return True
            if not self.cursors:
                # With nobody reading, a body of unknown length is not pursued: it may have no end.
                return self.comes_whole and self.storing and self.record.length is not None
            ahead = 0 if self._memory.is_tight else read_ahead
            if index <= max(self.cursors.values()) + ahead or (self.hurried and self.storing):
                return True
            await self.changed.wait()
        return False

    async def room_for(self, index: int) -> ChunkBuffer:
        """Earlier chunks ask for memory first, or half-filled later ones could hold it all."""
        while self.next <= index:
            size = self.record.chunk_length(self.next, self._chunk_size)
            self.buffers[self.next] = buffer = ChunkBuffer(self.next, size, self._memory)
            self.next += 1
            if self.record.length is not None:
                buffer.reserve()
            self.changed.notify()
        buffer = self.buffers[index]
        if self.record.length is not None and (granted := buffer.reserve()):
            await asyncio.shield(granted)
        return buffer

    def end(self, failure: Failure | None = None) -> None:
        if not self.ended:
            self.ended, self.failure, self._ended_at = True, failure, time.monotonic()
            unfinished = [buffer for buffer in self.buffers.values() if not buffer.complete]
            self.failed_at = unfinished[0].index if unfinished else self.next
            for buffer in unfinished:
                buffer.settle(keep_in_memory=False)
            self.trim()

    def trim(self) -> None:
        needed = min(self.cursors.values(), default=self.next)
        for index in [i for i, each in self.buffers.items() if i < needed and each.settled]:
            del self.buffers[index]
        self.changed.notify()
