"""A reply from an origin or another edge, read with the same checks whoever sent it."""

import time
from collections.abc import Callable, Sequence
from typing import Protocol

from edge_node.http.fields import Fields, date_field, format_date
from edge_node.http.freshness import initial_age
from edge_node.http.ranges import Span, parse_content_range
from edge_node.http.wire import Buffer
from edge_node.metrics import Tally
from edge_node.outcomes import Source
from edge_node.upstream.links import LinkEstimate

# A smaller body can cross even a thin link in one burst.
_SMALLEST_MEASURED = 32 * 1024


class UpstreamError(Exception):
    def __init__(self, cause: str, *, timed_out: bool = False, silent_origin: bool = False) -> None:
        super().__init__(cause)
        self.status = 504 if timed_out or silent_origin else 502
        self.silent_origin = silent_origin

    def copy(self) -> "UpstreamError":
        """To be raised in place of one that is kept, which a traceback would make hold memory."""
        timed_out = self.status == 504
        return UpstreamError(str(self), timed_out=timed_out, silent_origin=self.silent_origin)


class Stream(Protocol):
    async def next(self) -> Buffer:
        """The next piece, or nothing at the end. Raises UpstreamError."""

    def buffer_up_to(self, size: int) -> None:
        """Lets that much more be received, whether or not it is read."""

    def close(self) -> None: ...


class Meter:
    """A stream that tells its links how long it waits for how much."""

    def __init__(self, inner: Stream) -> None:
        self.count = 0
        self._inner = inner
        self._links: Sequence[LinkEstimate] = ()
        self._expected = self._told = 0

    def start(self, links: Sequence[LinkEstimate], length: int | None) -> None:
        """A body of unstated length may come as slowly as it is made, so it is not measured."""
        if length is not None and length >= _SMALLEST_MEASURED:
            self._links, self._expected = links, length

    async def next(self) -> Buffer:
        # The wait for the first piece is the server's, and that for the end carries nothing.
        timed = self._links if 0 < self.count < self._expected else ()
        for link in timed:
            link.wait_begins(time.monotonic())
        try:
            piece = await self._inner.next()
            self.count += len(piece)
            return piece
        finally:
            for link in timed:
                link.wait_ends(time.monotonic())
            for link in self._links:
                link.delivered(self.count - self._told)
            self._told = self.count

    def buffer_up_to(self, size: int) -> None:
        self._inner.buffer_up_to(size)

    def close(self) -> None:
        self._inner.close()


class Reply:
    def __init__(
        self,
        status: int,
        fields: Fields,
        content_length: int | None,
        stream: Stream,
        *,
        requested_at: float,
        via: Source,
        fetched: Tally,
        source: Source | None = None,
        age: float | None = None,
    ) -> None:
        now = time.time()
        self.status, self.fields, self.content_length = status, fields, content_length
        self.requested_at = requested_at
        self.via = via
        """Who was asked."""
        self.source = source or via
        """Where the bytes were found."""
        self.born = now - (initial_age(fields, requested_at, now) if age is None else age)
        self.lender = ""
        """The edge that was asked."""
        self.connect_seconds = self.head_seconds = 0.0
        """What connecting took, if it was needed, and then the wait for the head."""
        self.received = 0
        self.asked: Span | None = None
        """The range that the cache asked for."""
        self.abandoned = False
        self.meter: Meter | None = None
        self.lag: Callable[[float], float] = lambda now: 0.0
        """How long ago, at least, an edge sent the bytes that are arriving now."""
        self.on_close: Callable[[], None] | None = None
        self.on_progress: Callable[[], None] | None = None
        if date_field(fields, "date") is None:
            fields["Date"] = format_date(int(now))
        # Offsets in the object. A 206 that does not say where it lies has no length.
        self.position = self._start = 0
        self.end = self.length = content_length
        if status == 206:
            self._place(fields.get("content-range", ""))
        self._stream = stream
        self._fetched = fetched
        self._unread: Buffer = b""
        self.has_ended = False

    @property
    def is_partial(self) -> bool:
        """Meaningful before reading."""
        return self.status == 206 and (
            self.length is None or (self.position, self.end) != (0, self.length)
        )

    @property
    def arrived(self) -> int:
        """About as many bytes as have crossed the link, checked or not."""
        return max(self.received, self.meter.count if self.meter else 0)

    def measure(self, link: LinkEstimate) -> None:
        self._stream = self.meter = Meter(self._stream)
        self.meter.start([link], self.content_length)

    def answers(self, asked: Span | None) -> None:
        """For a request of the cache's own. A 200 that names a range is taken at its word."""
        self.asked, named = asked, self.fields.get("content-range", "")
        if self.status == 200 and named[:5].lower() == "bytes":
            self.status = 206
            self._place(named)

    def covers(self, offset: int) -> bool:
        """Whether the body can be trusted to have the identity bytes at `offset`."""
        if self.status != 206:
            return True
        encoded = self.fields.get("content-encoding", "identity").lower() != "identity"
        if self.length is None or self.end is None or (encoded and self.is_partial):
            return False
        return self.position <= offset < self.end

    def make_room_until(self, offset: int) -> None:
        """The reader has memory up to `offset`, so that much may come at once, and little more."""
        if self.end is not None:
            self._stream.buffer_up_to(offset - self.position - len(self._unread))

    async def read(self, most: int) -> Buffer:
        """Empty at the end."""
        piece = self._unread or await self._receive()
        self._unread = b""
        if len(piece) > most:
            view = memoryview(piece)
            piece, self._unread = view[:most], view[most:]
        self.position += len(piece)
        return piece

    async def receive_all(self) -> None:
        """Before reading: makes sure that the body is whole before any of it is used."""
        pieces = []
        while piece := await self._receive():
            pieces.append(piece)
        self._unread = b"".join(pieces)

    async def skip_to(self, offset: int) -> None:
        while self.position < offset:
            if not await self.read(offset - self.position):
                raise UpstreamError("the body ends before the range that was asked for")

    def close(self) -> None:
        self._stream.close()
        self._unread = b""
        if on_close := self.on_close:
            self.on_close = self.on_progress = None
            on_close()

    def abandon(self) -> None:
        """Ends it for its reader too, who gets an error."""
        self.abandoned = True
        self._stream.close()

    def _place(self, content_range: str) -> None:
        self.length = None
        if parsed := parse_content_range(content_range):
            span, length = parsed
            if self.content_length in (None, span.end - span.start):
                self.position, self.end, self.length = span.start, span.end, length
                self._start = span.start

    async def _receive(self) -> Buffer:
        piece = b"" if self.has_ended else await self._stream.next()
        self.received += len(piece)
        self._fetched.value += len(piece)
        self.has_ended = not piece
        if self.on_progress:
            self.on_progress()
        if self.end is not None:
            left = self.end - self._start - self.received
            if left > 0 and not piece:
                raise UpstreamError("the body is shorter than stated")
            # The last piece is held back until the end is seen, so that a body of the wrong
            # length is never passed on as if it were whole.
            if left < 0 or (left == 0 and piece and await self._stream.next()):
                raise UpstreamError("the body is longer than stated")
            self.has_ended = left == 0
        return piece
