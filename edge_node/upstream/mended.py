"""aiohttp's client protocol, mended where a cache meets its edge cases.

This leans on aiohttp's internals, which is why its minor version is pinned.
"""

import asyncio
from typing import Any

from aiohttp.client_proto import ResponseHandler
from aiohttp.http import RawResponseMessage
from aiohttp.streams import StreamReader


class MendedProtocol(ResponseHandler):
    _awaiting_head = _sent = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        # While we pause, uvloop's TLS layer reads ahead, and drops all that if the stream then
        # ends. With no room to read ahead, it meets the end only after the last byte.
        if limit := getattr(transport, "set_read_buffer_limits", None):
            limit(1, 0)

    def set_response_params(self, **options: Any) -> None:
        self._awaiting_head, self._sent = True, False
        super().set_response_params(**options)

    def resume_reading(self, resume_parser: bool = True) -> None:
        # This is called for every piece that is read, and runs the parser each time.
        if not self._reading_paused:
            return
        # aiohttp starts its read timer here even when the body has just ended. The timer would
        # then fire in the pool, and fail the next request on this connection.
        super().resume_reading(resume_parser)
        if not self._awaiting_head and self._payload is not None and self._payload.is_eof():
            self._drop_timeout()

    def _reschedule_timeout(self) -> None:
        # Resuming a chunked body can pause it again at once, and aiohttp then starts its read
        # timer all the same. That silence is our reader's, not the sender's.
        if self._reading_paused:
            self._drop_timeout()
        else:
            super()._reschedule_timeout()

    def pause_writing(self) -> None:
        # aiohttp has no timer until a request's body is sent, so it would wait for ever for an
        # origin that has stopped reading.
        super().pause_writing()
        self._reschedule_timeout()

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._awaiting_head and not self._sent:
            self._drop_timeout()

    def start_timeout(self) -> None:
        self._sent = True
        super().start_timeout()

    def close(self) -> None:
        # An orderly close would wait for the origin to take the rest.
        if self.writing_paused:
            self.abort()
        else:
            super().close()

    def feed_data(self, data: tuple[RawResponseMessage, StreamReader], size: int = 0) -> None:
        self._awaiting_head = data[0].code < 200 and data[0].code != 101
        super().feed_data(data, size)

    def data_received(self, data: bytes) -> None:
        # Bytes beyond Content-Length are to be discarded (RFC 9112, section 6.3). aiohttp loses
        # the whole reply when they are parsed together with its head.
        while self._awaiting_head and (end := data.find(b"\r\n\r\n") + 4) >= 4:
            self._parse(data[:end])
            data = data[end:]
            if not data or self.exception():
                return
        self._parse(data)

    def _parse(self, data: bytes) -> None:
        super().data_received(data)
        if failure := self.exception():
            # aiohttp stops its timer at a malformed chunk, and never tells the body's reader.
            if self._payload is not None and not self._payload.is_eof():
                self._payload.set_exception(failure)
        elif self._awaiting_head and (self._sent or self.writing_paused):
            # It also stops its timer at a 1xx, as if that were the whole reply.
            self._reschedule_timeout()
