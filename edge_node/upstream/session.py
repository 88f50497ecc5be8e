"""aiohttp's client, set up to change nothing that passes through it."""

import asyncio
import ssl
from collections.abc import Callable
from functools import partial

import aiohttp
from aiohttp.client_proto import ResponseHandler

from edge_node.upstream.mended import MendedProtocol
from edge_node.upstream.reply import UpstreamError

FAILURES = (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError, TimeoutError)
_LONGEST_FIELD = 32 * 1024


def new_session(
    tls: ssl.SSLContext | None, connect_timeout: float, read_timeout: float, pooled: bool = True
) -> aiohttp.ClientSession:
    connector = aiohttp.TCPConnector(limit=0, ssl=tls or True, force_close=not pooled)
    handler: type[ResponseHandler] = MendedProtocol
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
