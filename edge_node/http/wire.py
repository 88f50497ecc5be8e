"""Writing to one client without ever queueing much for it in memory."""

import asyncio
import math
import os
import socket
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress

from edge_node.http import send_queue

Buffer = bytes | memoryview

# When the kernel takes nothing, this much goes to the transport, which then tells us when there
# is room again. It is the most that a stalled client holds in this process.
_SPILL = 4 * 1024
_TLS_STEP = 64 * 1024
_MORE = getattr(socket, "MSG_MORE", 0)
_MOST_BUFFERS = 512


class ClientGone(Exception):
    """The connection ended before the reply did."""


class Wire:
    __slots__ = (
        "_on_full",
        "_socket",
        "_transport",
        "_unsent",
        "_wide",
        "_writable",
        "blocked",
        "blocked_since",
        "closed",
        "descriptor",
    )

    def __init__(self, transport: asyncio.Transport, on_full: Callable[[], None] | None) -> None:
        """`on_full` must pause this wire, and resume it when its socket has room."""
        self._transport, self._on_full = transport, on_full
        own = transport.get_extra_info("socket")
        self.descriptor: int = own.fileno() if own else -1
        self._unsent: int | None = None
        self._wide = False
        self._writable: asyncio.Future[None] | None = None
        self._socket: socket.socket | None = None
        self.blocked = False
        self.blocked_since = math.inf
        self.closed = False
        if transport.get_extra_info("sslcontext"):
            transport.set_write_buffer_limits(_TLS_STEP)
        else:
            transport.set_write_buffer_limits(0)
            # uvloop has no sendfile, so we write to its descriptor while its own buffer is empty.
            self._socket = socket.socket(own.family, own.type, own.proto, self.descriptor)

    def write(self, data: Buffer) -> None:
        """Takes all of a small piece."""
        if not self._transport.is_closing():
            self._transport.write(data)

    def offer(self, head: bytes, buffers: Sequence[Buffer]) -> int:
        """Takes all of `head`, and as much of the buffers as fits now. Returns how much that is."""
        sent = 0
        if direct := self._direct():
            try:
                sent = direct.sendmsg([head, *buffers[:_MOST_BUFFERS]])
            except BlockingIOError:
                pass
            except OSError:
                raise self._gone() from None
        if sent < len(head):
            self.write(head[sent:])
        taken = skip = max(0, sent - len(head))
        for buffer in buffers:
            if skip < len(buffer):
                if taken and self._on_full:
                    self._on_full()
                    break
                spill = bytes(buffer[skip : skip + (_SPILL if direct else _TLS_STEP)])
                self.write(spill)
                return taken + len(spill)
            skip -= len(buffer)
        return taken

    def offer_file(self, head: bytes, descriptor: int, offset: int, count: int) -> int:
        """The same for part of a file. Returns 0 if the file cannot give those bytes."""
        sent = 0
        if direct := self._direct():
            try:
                if head:
                    head = head[direct.send(head, _MORE) :]
                if not head:
                    sent = os.sendfile(self.descriptor, descriptor, offset, count)
            except ConnectionError:
                raise self._gone() from None
            except OSError:
                pass  # A full socket, or a bad file: the read below tells them apart.
        if sent == count:
            return sent
        if sent and self._on_full:
            self._on_full()
            return sent
        spill = b""
        with suppress(OSError):
            step = _SPILL if direct else _TLS_STEP
            spill = os.pread(descriptor, min(step, count - sent), offset + sent)
        self.write(head + spill)
        return sent + len(spill)

    async def drain(self) -> None:
        if self.blocked and not self.closed:
            self._writable = asyncio.get_running_loop().create_future()
            await self._writable
        if self.closed or self._transport.is_closing():
            raise ClientGone

    def undelivered(self) -> bool:
        """Whether the client has yet to acknowledge some of what was written."""
        if self.closed:
            return False
        queued = 0 if self._transport.is_closing() else self._transport.get_write_buffer_size()
        return bool(queued or send_queue.unsent(self.descriptor))

    def close(self, now: float) -> None:
        """What TLS still holds goes on being sent, for as long as the client takes any of it."""
        self._transport.close()
        if not self._socket and not self.blocked:
            self.pause(now)

    def abort(self) -> None:
        """Resets the connection, so that even a body of unstated length is seen to be cut."""
        if not self._transport.is_closing() and (own := self._transport.get_extra_info("socket")):
            # Under TLS the socket may be closed before the transport knows.
            with suppress(OSError):
                own.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._transport.abort()

    def pause(self, now: float) -> None:
        self.blocked, self.blocked_since, self._unsent = True, now, None

    def widen(self) -> None:
        """For a client that is reading from files, whose pages the kernel queues without a copy."""
        if not self._wide and self._socket and not self._transport.is_closing():
            self._wide = send_queue.widen(self._socket)

    def check_progress(self, now: float, timeout: float) -> None:
        """For a wire blocked for over half of `timeout`. Cuts off a client that takes nothing.

        A full socket has room only when a third of it is sent, which can take a slow client longer.
        """
        if self._unsent is None:
            self._unsent = send_queue.unsent(self.descriptor)
        elif self.blocked_since < now - timeout:
            if send_queue.unsent(self.descriptor) == self._unsent:
                self.abort()
            else:
                self.pause(now)

    def resume(self) -> None:
        self.blocked, self.blocked_since = False, math.inf
        if self._writable and not self._writable.done():
            self._writable.set_result(None)

    def lost(self) -> None:
        self.closed, self._on_full = True, None
        if self._socket:
            self._socket.detach()
            self._socket = None
        self.resume()

    def _direct(self) -> socket.socket | None:
        if self.closed or self._transport.is_closing():
            raise ClientGone
        return None if self._transport.get_write_buffer_size() else self._socket

    def _gone(self) -> ClientGone:
        self._transport.abort()
        return ClientGone()
