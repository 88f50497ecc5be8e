"""What edges say to each other.

A request is the viewer's own, plus a Coopcache-Query field. The reply is always HTTP 200, and its
body is frames: a JSON head, then the content. Each frame has a checksum, so no damaged byte reaches
a viewer. An empty frame is a heartbeat, which tells a slow origin from a frozen edge.
"""

import struct
from collections import deque
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import NamedTuple

from xxhash import xxh3_64

from edge_node import quick_json
from edge_node.http.wire import Buffer
from edge_node.store.chunkfile import BLOCK
from edge_node.upstream.reply import Stream, UpstreamError

QUERY_FIELD = "coopcache-query"
SECRET_FIELD = "coopcache-secret"
MEDIA_TYPE = "application/x.coopcache.frames.v1"
FRAME_HEAD = struct.Struct(">IQ")
GIVING_UP = 1
"""In place of an empty frame's checksum: the sender is well, but the rest cannot be had."""
_LARGEST_FRAME = 16 * BLOCK
_SMALLEST_FRAME = 16 * 1024


class Mode(StrEnum):
    CACHED = "cached"
    """Lend the range, or as much of its beginning as is here."""
    HOLDER = "holder"
    """Lend it, and fetch it first if the plan puts it here."""
    TRAIL = "trail"
    """Lend it, or pass the query down a breadcrumb."""
    PARENT = "parent"
    """Serve a child, free of ICCB."""
    PING = "ping"


class Answer(StrEnum):
    CONTENT = "content"
    ABSENT = "absent"
    REFUSED = "refused"
    """The lender has no upload tokens."""
    TOO_LARGE = "too-large"
    """The first chunk is larger than the borrower's allowance."""
    FAILED = "failed"
    TIMED_OUT = "timed-out"
    """The origin was reached, but fell silent. Asking it again would only double the wait."""
    LATE = "late"
    """Never sent: the borrower could wait no longer."""


class Query(NamedTuple):
    mode: Mode
    sender: str
    hops: int = 1
    allowance: int = 0
    """Download tokens that the borrower has set aside."""
    version: str = ""
    """The version that the sender already has part of."""
    purged: int = 0
    """The sender's position in the purge log."""
    frame: int = BLOCK
    """The largest frame that the sender wants: on a thin link, a large one is long in coming."""
    follows: bool = False
    """A mapping server heard of the receiver's miss first, so it is safe to wait for that."""
    runs: bool = True
    """False from release 0.1, which takes no more than a chunk."""
    guess: bool = False
    """No viewer has asked yet, so only spare tokens are to pay for it."""

    def encode(self) -> str:
        return quick_json.encode(self._asdict()).decode()

    @classmethod
    def decode(cls, text: str) -> "Query":
        """Raises ValueError. Unknown keys are ignored, so that releases can be mixed."""
        try:
            given = quick_json.decode(text)
            hops, allowance, purged = (int(given[key]) for key in ("hops", "allowance", "purged"))
            return cls(
                Mode(given["mode"]),
                str(given["sender"]),
                hops,
                allowance,
                str(given["version"]),
                purged,
                min(max(int(given.get("frame", BLOCK)), _SMALLEST_FRAME), BLOCK),
                follows=given.get("follows") is True,
                runs="runs" in given,
                guess=given.get("guess") is True,
            )
        except (LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            raise ValueError(error) from None


def checksum(pieces: Sequence[Buffer]) -> int:
    digest = xxh3_64()
    for piece in pieces:
        digest.update(piece)
    return digest.intdigest()


class FrameStream:
    """Gives only bytes whose frame has arrived whole and passed its checksum."""

    def __init__(self, inner: Stream, failed: Callable[[Exception], UpstreamError]) -> None:
        self._inner = inner
        self._failed = failed
        self.heartbeats = 0
        self._raw = memoryview(b"")
        self._verified: deque[Buffer] = deque()

    async def next(self) -> Buffer:
        if not self._verified:
            self._verified.extend(await self.frame())
        return self._verified.popleft() if self._verified else b""

    async def frame(self) -> list[Buffer]:
        """The pieces of the next frame that is not a heartbeat; none at the end."""
        while True:
            self._raw = self._raw or memoryview(await self._inner.next())
            if not self._raw:
                return []
            length, expected = FRAME_HEAD.unpack(b"".join(await self._take(FRAME_HEAD.size)))
            if (length, expected) == (0, GIVING_UP):
                raise UpstreamError("the object failed on its way to another edge")
            if length > _LARGEST_FRAME:
                raise self._failed(ValueError("a frame is too long"))
            if pieces := await self._take(length):
                if checksum(pieces) != expected:
                    raise self._failed(ValueError("a frame fails its checksum"))
                return pieces
            self.heartbeats += 1

    def buffer_up_to(self, size: int) -> None:
        self._inner.buffer_up_to(size)

    def close(self) -> None:
        self._inner.close()
        self._verified.clear()
        self._raw = memoryview(b"")

    async def _take(self, count: int) -> list[Buffer]:
        pieces: list[Buffer] = []
        while count:
            self._raw = self._raw or memoryview(await self._inner.next())
            if not self._raw:
                raise self._failed(ValueError("a frame is cut short"))
            pieces.append(self._raw[:count])
            self._raw = self._raw[count:]
            count -= len(pieces[-1])
        return pieces
