"""How the origin is asked for a playlist: whole and compressed, and perhaps to hold its reply."""

import time
import zlib
from collections.abc import Awaitable, Callable
from contextlib import closing

from edge_node.http.fields import joined, members
from edge_node.http.freshness import initial_age
from edge_node.http.selection import OF_THE_WHOLE_BODY
from edge_node.http.wire import Buffer
from edge_node.metrics import Tally
from edge_node.upstream.links import LinkEstimate
from edge_node.upstream.reply import Reply

LARGEST_PLAYLIST = 4 * 1024**2
"""A day of 2 s segments is about 2 MiB. A larger one is handled like any other object."""
_GZIP = 16 + zlib.MAX_WBITS


async def fetch_playlist(
    fetch: Callable[[dict[str, str]], Awaitable[Reply]], url: str, fields: dict[str, str]
) -> Reply:
    """The reply has the identity bytes, so that nothing after this knows of the coding."""
    # A range would be of the compressed bytes, or would keep the origin from compressing.
    whole = {name: value for name, value in fields.items() if name not in ("range", "if-range")}
    reply = await fetch(whole | {"accept-encoding": "gzip"})
    packed = members(joined(reply.fields, "content-encoding")) in (["gzip"], ["x-gzip"])
    # Only what has a length is compressed for viewers.
    if packed or (reply.status == 200 and reply.content_length is None):
        reply = await _received(reply, packed) or await fetch(fields)
    if "_HLS_msn=" in url.partition("?")[2]:
        # The playlist was made when the wait ended. Counted as age, the wait would make it stale
        # for the very viewers who waited with us.
        now = time.time()
        reply.born = now - initial_age(reply.fields, now, now)
    return reply


async def _received(reply: Reply, packed: bool) -> Reply | None:
    """None if it is damaged, or too large to hold."""
    text, decoder = bytearray(), zlib.decompressobj(_GZIP)
    with closing(reply):
        while piece := await reply.read(LARGEST_PLAYLIST):
            try:
                room = LARGEST_PLAYLIST + 1 - len(text)
                text += decoder.decompress(piece, room) if packed else piece
            except zlib.error:
                return None
            if max(len(text), reply.received) > LARGEST_PLAYLIST or decoder.unused_data:
                return None
    if packed:
        if reply.received and not decoder.eof:
            return None
        for name in ("content-encoding", *OF_THE_WHOLE_BODY):
            reply.fields.popall(name, None)
    whole = _Received(
        reply.status,
        reply.fields,
        len(text),
        _Held(bytes(text)),
        requested_at=reply.requested_at,
        via=reply.via,
        fetched=Tally(),  # What crossed the link has been counted.
    )
    whole.connect_seconds, whole.head_seconds = reply.connect_seconds, reply.head_seconds
    return whole


class _Received(Reply):
    def measure(self, link: LinkEstimate) -> None:
        """From memory, it would make the link seem boundless."""


class _Held:
    def __init__(self, body: bytes) -> None:
        self._body = body

    async def next(self) -> Buffer:
        body, self._body = self._body, b""
        return body

    def buffer_up_to(self, size: int) -> None:
        pass

    def close(self) -> None:
        self._body = b""
