"""Makes one body of the ranges of an object that is still being written (RFC 8673).

Asking again for the whole would delay a live segment's first part by a round trip.
"""

import re
from collections.abc import Awaitable, Callable

from edge_node.http.conditions import strong_etag
from edge_node.http.ranges import Span
from edge_node.http.selection import OF_THE_WHOLE_BODY
from edge_node.http.wire import Buffer
from edge_node.metrics import Tally
from edge_node.upstream.reply import Reply, UpstreamError

Fetch = Callable[[Span], Awaitable[Reply]]
_RANGE = re.compile(r"bytes ([0-9]{1,19})-([0-9]{1,19})/([0-9]{1,19}|\*)", re.IGNORECASE)
# The RFC's way of asking for all that will ever be written.
_EVER = 2**53
_PIECE = 2**20


def as_whole(first: Reply, fetch: Fetch) -> Reply:
    """A reply for the whole object, if `first` begins one that grows. Otherwise `first`."""
    asked, fields = first.asked, first.fields
    if not (asked and first.status == 206 and first.content_length is None):
        return first
    echoed = fields.get("content-range") == f"bytes 0-{asked.end - 1}/*" and not asked.start
    if not (echoed and strong_etag(fields)) or "content-encoding" in fields:
        return first
    fields = fields.copy()
    # With no tag, a range that comes from another replica is made good by checksums instead.
    for name in ("content-range", "etag", *OF_THE_WHOLE_BODY):
        fields.popall(name, None)
    rest = _Ranges(first, asked.end, fetch)
    return Reply(
        200, fields, None, rest, requested_at=first.requested_at, via=first.via, fetched=Tally()
    )


class _Ranges:
    def __init__(self, first: Reply, end: int, fetch: Fetch) -> None:
        self._reply, self._fetch, self._tag = first, fetch, strong_etag(first.fields)
        self._position = 0
        self._end: int | None = end
        """Of the present reply, if more may follow it."""

    async def next(self) -> Buffer:
        while not (piece := await self._reply.read(_PIECE)):
            # A range that ends early has met the end of the object.
            if self._position != self._end or not await self._go_on():
                self._end = None
                return b""
        self._position += len(piece)
        if self._end is not None and self._position > self._end:
            raise UpstreamError("the body is longer than stated")
        return piece

    def buffer_up_to(self, size: int) -> None:
        """Its bytes come no faster than they are written."""

    def close(self) -> None:
        self._reply.close()

    async def _go_on(self) -> bool:
        self._reply.close()
        self._reply = reply = await self._fetch(Span(self._position, _EVER))
        named = reply.fields.get("content-range", "")
        if reply.status == 416 and named == f"bytes */{self._position}":
            return False
        place = _RANGE.fullmatch(named) if reply.status == 206 else None
        follows = place and int(place[1]) == self._position <= int(place[2])
        same = strong_etag(reply.fields) == self._tag and "content-encoding" not in reply.fields
        if not (place and follows and same):
            raise UpstreamError("the origin did not send the rest of a growing object")
        end = int(place[2]) + 1
        self._end = None if place[3] == str(end) else end
        return True
