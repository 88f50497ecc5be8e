"""One connection to an upstream, and the request and reply that it is carrying."""

import asyncio
import time
from collections.abc import AsyncIterable, Callable
from enum import Enum
from typing import cast

from edge_node.http.fields import Fields
from edge_node.http.wire import Buffer
from edge_node.upstream.decoder import Head, Malformed, ReplyDecoder

# Small, since hundreds of replies can be waiting for memory or for a stalled viewer.
_READ_AHEAD = 32 * 1024
_SCRATCH = memoryview(bytearray(256 * 1024))
# The rest of an abandoned reply is worth this much, to save a new connection's round trips.
_DRAIN_BYTES, _DRAIN_SECONDS = 16 * 1024, 1.0


class Fault(Enum):
    UNREACHABLE = "unreachable"
    CONNECT_TIMEOUT = "connect-timeout"
    SILENT = "silent"
    NO_REPLY = "no-reply"
    """It closed before the head was whole, or the head was malformed."""
    CUT = "cut"
    """The same, in the body."""


class Failure(Exception):
    """The message holds no URL or field, so that it can be logged."""

    def __init__(self, fault: Fault, detail: str) -> None:
        super().__init__(detail)
        self.fault = fault

    @property
    def timed_out(self) -> bool:
        return self.fault in (Fault.CONNECT_TIMEOUT, Fault.SILENT)


class Connection(asyncio.BufferedProtocol):
    transport: asyncio.Transport

    def __init__(self, on_idle: Callable[["Connection"], None] | None = None) -> None:
        self.exchange: Exchange | None = None
        self.on_idle = on_idle
        """Takes it after each whole reply. Without one, it is closed instead."""
        self.on_lost: Callable[[Connection], None] | None = None
        self.writable = asyncio.Event()
        self.writable.set()
        self._secure, self._buffer = False, _SCRATCH

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        # While we pause, uvloop's TLS layer reads ahead, and drops all that if the stream then
        # ends. With no room to read ahead, it meets the end only after the last byte.
        if limit := getattr(transport, "set_read_buffer_limits", None):
            limit(1, 0)
            self._secure = True

    def get_buffer(self, sizehint: int) -> memoryview:
        if self._secure:
            # All that TLS has is taken at once, for the same reason.
            self._buffer = (
                _SCRATCH if sizehint <= len(_SCRATCH) else memoryview(bytearray(sizehint))
            )
        else:
            self._buffer = _SCRATCH[: self.exchange.most_at_once if self.exchange else None]
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        data, self._buffer = bytes(self._buffer[:nbytes]), _SCRATCH
        if self.exchange:
            self.exchange.feed(data)
        else:
            # Nothing was asked, so whatever follows could be taken for the next reply.
            self.transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        if self.exchange:
            self.exchange.lost(error)
        if self.on_lost:
            self.on_lost(self)

    def pause_writing(self) -> None:
        self.writable.clear()

    def resume_writing(self) -> None:
        self.writable.set()


class Exchange:
    """A request and its reply. After `begin`, it is the `Stream` of the reply's body."""

    status: int
    fields: Fields
    content_length: int | None

    def __init__(
        self,
        connection: Connection,
        method: str,
        silence: float,
        failed: Callable[[Failure], Exception],
        on_interim: Callable[[Head], None] | None = None,
    ) -> None:
        self.silence = silence
        """The longest wait for a byte. It runs only while somebody waits, and may be changed."""
        self.connect_seconds = 0.0
        """Zero on a pooled connection."""
        self.head_seconds = 0.0
        """From sending the request to having the head of its reply."""
        self.heard = False
        self._connection: Connection | None = connection
        self._decoder = ReplyDecoder(method, on_interim)
        self._failed = failed
        self._failure: Exception | None = None
        self._loop = asyncio.get_running_loop()
        self._waiter: asyncio.Future[None] | None = None
        self._events = 0
        self._buffered, self._limit, self._paused = 0, _READ_AHEAD, False
        self._room: int | None = None
        """How many more bytes the reader has memory for, once it has said."""
        self._upload: asyncio.Task[None] | None = None
        self._awaiting_viewer = False
        self._draining: asyncio.TimerHandle | None = None
        connection.exchange = self

    async def begin(
        self, head: bytes, body: AsyncIterable[bytes] | None = None, chunked: bool = False
    ) -> None:
        """Sends the request and waits for the reply's head. Raises Failure, or what `body` does."""
        assert self._connection
        sent_at = time.monotonic()
        try:
            if self._connection.transport.is_closing():
                raise Failure(Fault.NO_REPLY, "it closed the connection")
            self._connection.transport.write(head)
            if body:
                # Alongside, since the reply may come before the body has been taken.
                self._upload = self._loop.create_task(self._send(self._connection, body, chunked))
            while not self._decoder.head:
                await self._wait()
        except BaseException:
            self._end(keep=False)
            raise
        self.head_seconds = time.monotonic() - sent_at
        self.status, self.fields = self._decoder.head
        self.content_length = self._decoder.content_length

    async def next(self) -> Buffer:
        pieces = self._decoder.pieces
        while not pieces:
            if self._decoder.complete and not self._failure:
                return b""
            try:
                await self._wait()
            except Failure as failure:
                raise self._failed(failure) from None
        piece = pieces.popleft()
        self._buffered = max(0, self._buffered - len(piece)) if pieces else 0
        if self._paused:
            self._pace()
        return piece

    def buffer_up_to(self, size: int) -> None:
        self._room = size - self._buffered
        self._pace()

    @property
    def most_at_once(self) -> int | None:
        return None if self._room is None else max(self._room, _READ_AHEAD)

    def close(self) -> None:
        decoder = self._decoder
        if decoder.pieces or not decoder.complete:
            self._failure = self._failure or Failure(Fault.CUT, "it was abandoned")
        decoder.pieces.clear()
        if self._connection and not self._draining:
            if decoder.reusable and self._connection.on_idle and decoder.left <= _DRAIN_BYTES:
                self._draining = self._loop.call_later(_DRAIN_SECONDS, self._end, False)
                self._buffered, self._limit, self._room = 0, _DRAIN_BYTES, None
                self._pace()
            else:
                self._end(keep=False)
        self._wake()

    def feed(self, data: bytes) -> None:
        decoder, self.heard = self._decoder, True
        try:
            decoder.feed(data)
        except Malformed as error:
            self._fail(self._broken(str(error)))
            return
        if decoder.pieces:
            self._buffered += len(data)
        if self._room is not None:
            self._room -= len(data)
        if self._draining:
            decoder.pieces.clear()
        if decoder.complete:
            self._end(keep=decoder.reusable)
        elif self._draining and self._buffered >= self._limit:
            self._end(keep=False)
        else:
            self._pace()
        self._wake()

    def lost(self, error: Exception | None) -> None:
        if error is None:
            self._decoder.feed_end()
        if self._decoder.complete:
            self._end(keep=False)
            self._wake()
        else:
            self._fail(self._broken(type(error).__name__ if error else "it closed the connection"))

    async def _send(
        self, connection: Connection, body: AsyncIterable[bytes], chunked: bool
    ) -> None:
        try:
            self._awaiting_viewer = True
            async for piece in body:
                self._awaiting_viewer = False
                self._wake()
                if connection.transport.is_closing():
                    return
                if piece:
                    framed = b"%x\r\n%b\r\n" % (len(piece), piece) if chunked else piece
                    connection.transport.write(framed)
                await connection.writable.wait()
                self._awaiting_viewer = True
            if chunked and not connection.transport.is_closing():
                connection.transport.write(b"0\r\n\r\n")
        except Exception as error:
            self._fail(error)
        finally:
            self._awaiting_viewer = False
            self._wake()

    async def _wait(self) -> None:
        if self._failure:
            raise self._failure
        events = self._events
        await self._sleep(self.silence)
        if events == self._events:
            # If it was our own loop that stood still, the bytes are in the socket by now.
            await self._sleep(0.001)
        if events == self._events and not self._awaiting_viewer:
            self._fail(Failure(Fault.SILENT, f"nothing came for {self.silence:g} s"))

    async def _sleep(self, seconds: float) -> None:
        self._waiter = self._loop.create_future()
        timer = self._loop.call_later(seconds, self._rouse)
        try:
            await self._waiter
        finally:
            timer.cancel()

    def _wake(self) -> None:
        self._events += 1
        self._rouse()

    def _rouse(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _pace(self) -> None:
        is_full = self._buffered >= self._limit and (self._room or 0) <= 0
        if self._connection and self._paused != is_full:
            self._paused, transport = not self._paused, self._connection.transport
            if self._paused:
                transport.pause_reading()
            else:
                transport.resume_reading()

    def _broken(self, detail: str) -> Failure:
        return Failure(Fault.CUT if self._decoder.head else Fault.NO_REPLY, detail)

    def _fail(self, failure: Exception) -> None:
        self._failure = self._failure or failure
        self._end(keep=False)
        self._wake()

    def _end(self, keep: bool) -> None:
        """Lets the connection go. What has been received can still be read."""
        if not (connection := self._connection):
            return
        self._connection = connection.exchange = None
        self._decoder.close()
        for pending in (self._upload, self._draining):
            if pending:
                pending.cancel()
        if keep and connection.on_idle:
            if self._paused:
                connection.transport.resume_reading()
            connection.on_idle(connection)
        else:
            # An orderly close would wait for the other end to take the rest, or to say goodbye.
            connection.transport.abort()
