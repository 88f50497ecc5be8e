"""The replies that wait for a live stream: blocking reloads, and segments still being written."""

import asyncio
import re
import time
from collections.abc import Callable, Mapping

from aiohttp import web

from testbed.origin.live import Stream
from testbed.origin.resources import MEDIA_TYPES, Resource, synthetic_resource
from testbed.origin.synthetic import Content

_RANGE = re.compile(r"bytes=([0-9]{1,30})-([0-9]{0,30})", re.IGNORECASE)
_COUNT = re.compile(r"[0-9]{1,18}")


async def published(stream: Stream, number: int, part: int | None = None) -> None:
    wanted = (
        (number + 1, 0) if part is None else divmod(number * stream.parts + part + 1, stream.parts)
    )
    while stream.position(now := time.time()) < wanted:
        await asyncio.sleep(max(0.001, stream.published_at(number, part) - now))


async def playlist(stream: Stream, query: Mapping[str, str]) -> tuple[Resource, int]:
    """With the seconds for which caches may keep it. Raises ValueError for a bad directive."""
    number, part = query.get("_HLS_msn"), query.get("_HLS_part")
    lifetime = max(1, int(stream.seconds / 2))
    if number is not None or part is not None:
        if not (number and _COUNT.fullmatch(number) and _COUNT.fullmatch(part or "0")):
            raise ValueError("_HLS_msn, and _HLS_part if it is given, must be whole numbers")
        if int(number) > stream.position(time.time())[0] + 1:
            raise ValueError("_HLS_msn is more than two segments ahead of the playlist")
        # A part beyond a segment's last stands for the first of the next.
        await published(stream, int(number), min(int(part), stream.parts) if part else None)
        lifetime = max(1, int(6 * stream.seconds))
    now = time.time()
    text = stream.playlist(now).encode()

    async def read(offset: int, count: int) -> list[bytes]:
        return [text[offset : offset + count]]

    tag = "-".join(map(str, stream.position(now)))
    return Resource(len(text), tag, None, MEDIA_TYPES[".m3u8"], read), lifetime


def finished_segment(stream: Stream, number: int) -> Resource:
    return synthetic_resource(Content(stream.path(number)), None, MEDIA_TYPES[".mp4"])


async def send_open_segment(
    request: web.BaseRequest,
    stream: Stream,
    number: int,
    headers: dict[str, str],
    count_sent: Callable[[int], None],
) -> web.StreamResponse:
    """RFC 8673: a range that reaches past what is written is echoed, and sent as it is written."""
    content = Content(stream.path(number))
    tag = f'"{finished_segment(stream, number).tag}"'
    asked = _RANGE.fullmatch(request.headers.get("Range", ""))
    if request.headers.get("If-Range", tag) != tag or (
        asked and asked[2] and int(asked[2]) < int(asked[1])
    ):
        asked = None
    start, stop = int(asked[1]) if asked else 0, stream.size
    await published(stream, number, stream.part_at(start))
    if start >= stream.size:
        return web.Response(status=416, headers=headers | {"Content-Range": f"bytes */{stop}"})
    response = web.StreamResponse(headers=headers | {"Content-Type": MEDIA_TYPES[".mp4"]})
    # As from a packager's pipe, the whole segment comes with no length and no validator.
    if asked:
        writing, out = stream.position(time.time())
        written = stream.span(out).start if writing == number else stream.size
        last = int(asked[2] or written - 1)
        stop = min(stop, last + 1)
        response.set_status(206)
        response.headers.update({"ETag": tag, "Content-Range": f"bytes {start}-{last}/*"})
        if last < written:
            response.content_length = stop - start
    try:
        await response.prepare(request)
        while start < stop and request.method == "GET":
            part = stream.part_at(start)
            await published(stream, number, part)
            end = min(stop, stream.span(part).stop, start + 1024**2)
            count_sent(end - start)
            await response.write(content.read(start, end - start))
            start = end
    except ConnectionError:
        response.force_close()
    return response
