"""aiohttp's client, set up to change nothing that passes through it."""

import asyncio
import ssl
from collections.abc import Callable
from functools import partial
from typing import Any

import aiohttp
from aiohttp.client_proto import ResponseHandler

from edge_node.upstream.reply import UpstreamError

FAILURES = (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError, TimeoutError)
_LONGEST_FIELD = 32 * 1024


class _Protocol(ResponseHandler):
    """aiohttp's protocol, with three mends and a shortcut."""

    _awaiting_head = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        # While we pause, uvloop's TLS layer reads ahead, and drops all that if the stream then
        # ends. With no room to read ahead, it meets the end only after the last byte.
        if limit := getattr(transport, "set_read_buffer_limits", None):
            limit(1, 0)

    def set_response_params(self, **options: Any) -> None:
        self._awaiting_head = True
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

    def data_received(self, data: bytes) -> None:
        # Bytes beyond Content-Length are to be discarded (RFC 9112, section 6.3). aiohttp loses
        # the whole reply when they are parsed together with its head.
        if self._awaiting_head and (end := data.find(b"\r\n\r\n") + 4) >= 4:
            self._awaiting_head = False
            super().data_received(data[:end])
            data = data[end:]
            if not data:
                return
        super().data_received(data)


def new_session(
    tls: ssl.SSLContext | None, connect_timeout: float, read_timeout: float, pooled: bool = True
) -> aiohttp.ClientSession:
    connector = aiohttp.TCPConnector(limit=0, ssl=tls or True, force_close=not pooled)
    handler: type[ResponseHandler] = _Protocol
    connector._factory = partial(handler, loop=asyncio.get_running_loop())
    return aiohttp.ClientSession(
        connector=connector,
        timeout=aiohttp.ClientTimeout(connect=connect_timeout, sock_read=read_timeout),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
        # Small, since hundreds of replies can be waiting for memory or for a stalled viewer.
        read_bufsize=16 * 1024,
        max_field_size=_LONGEST_FIELD,
    )


class BodyStream:
    def __init__(
        self, response: aiohttp.ClientResponse, failed: Callable[[Exception], UpstreamError]
    ) -> None:
        self._response = response
        self._failed = failed

    async def next(self) -> bytes:
        content = self._response.content
        try:
            # Each piece as it came: aiohttp's public reads join pieces, which copies them.
            while not content.at_eof():
                if failure := content.exception():
                    raise failure
                if content._buffer:
                    return content._read_nowait_chunk(-1)
                await content._wait("next")
        except FAILURES as error:
            raise self._failed(error) from None
        return b""

    def buffer_up_to(self, size: int) -> None:
        self._response.content.set_read_chunk_size(size)

    def close(self) -> None:
        self._response.release()
