"""One reply on a connection: its head, and the framing of its body."""

import os
import time
from collections.abc import Iterable, Sequence
from http import HTTPStatus

from edge_node.http.fields import format_date, serialise
from edge_node.http.request import Refusal, Request
from edge_node.http.wire import Buffer, Wire

_PHRASES = {status.value: status.phrase for status in HTTPStatus}
_LARGEST_HTTP_CHUNK = 64 * 1024


def status_line(status: int) -> bytes:
    return f"HTTP/1.1 {status} {_PHRASES.get(status, 'Unknown')}\r\n".encode()


def plain_text() -> list[tuple[str, str]]:
    """The fields of an explanation that the edge writes itself."""
    return [
        ("Date", format_date(int(time.time()))),
        ("Content-Type", "text/plain; charset=utf-8"),
        ("X-Content-Type-Options", "nosniff"),
        ("Cache-Control", "no-store"),
    ]


class Response:
    def __init__(self, request: Request, wire: Wire) -> None:
        self.wire = wire
        self.status = 0
        """Zero until the reply has started."""
        self.has_body = True
        self._request = request
        self._head = b""
        self._chunked = False

    def start(self, status: int, fields: Iterable[tuple[str, str]], length: int | None) -> None:
        """The head waits for the first of the body, so that both can share a packet."""
        request = self._request
        self.status = status
        self.has_body = request.method != "HEAD" and status not in (204, 304)
        framing = b""
        if length is not None and status not in (204, 304):
            framing = b"Content-Length: %d\r\n" % length
        elif self.has_body and request.version == "1.1":
            self._chunked = True
            framing = b"Transfer-Encoding: chunked\r\n"
        elif self.has_body:
            request.keep_alive = False
        if request.body and not request.body.complete:
            request.keep_alive = False
        if not request.keep_alive:
            framing += b"Connection: close\r\n"
        elif request.version == "1.0":
            framing += b"Connection: keep-alive\r\n"
        self._head = status_line(status) + serialise(fields) + framing + b"\r\n"

    def write(self, data: Buffer) -> None:
        """Takes all of a small piece."""
        if data and self.has_body:
            framed = b"%x\r\n%b\r\n" % (len(data), bytes(data)) if self._chunked else data
            self.wire.write(self._take_head() + framed)

    def offer(self, buffers: Sequence[Buffer]) -> int:
        if not self._chunked:
            return self.wire.offer(self._take_head(), buffers)
        # Gathered, since a live encoder's pieces can be tiny and a late viewer is owed thousands.
        pieces, room = [], _LARGEST_HTTP_CHUNK
        for buffer in buffers:
            pieces.append(buffer[:room])
            if not (room := room - len(pieces[-1])):
                break
        self.write(b"".join(pieces))
        return _LARGEST_HTTP_CHUNK - room

    def offer_file(self, descriptor: int, offset: int, count: int) -> int:
        if not self._chunked:
            return self.wire.offer_file(self._take_head(), descriptor, offset, count)
        return self.offer([os.pread(descriptor, min(count, _LARGEST_HTTP_CHUNK), offset)])

    def flush(self) -> None:
        if self._head:
            self.wire.write(self._take_head())

    def finish(self) -> None:
        self.flush()
        if self._chunked:
            self.wire.write(b"0\r\n\r\n")

    def explain(self, refusal: Refusal) -> None:
        """The whole reply, for a request that goes no further."""
        body = f"{refusal}\n".encode()
        self.start(refusal.status, plain_text(), len(body))
        self.write(body)
        self.finish()

    def _take_head(self) -> bytes:
        head, self._head = self._head, b""
        return head
