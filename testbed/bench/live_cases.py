"""What the viewers of `bench live` do. Every byte is checked."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp

from coopcache.errors import RunFailed
from testbed.origin.live import Stream
from testbed.origin.synthetic import Content, object_path

EVENT = Stream(size=3 * 2**19, milliseconds=2000)
_OPEN = Stream(size=3 * 2**19, milliseconds=4000, parts=8)
_APPENDS, _APPENDED = 10, 300_000
_FILM_SEGMENT, _FILM_SECONDS = 750_000, 2
_START_UP = 2
"""Segments that a player fetches before anything can have been learnt from it."""
_LISTING_SECONDS = 1.0
"""For a copy to be reported."""

Arrivals = list[tuple[float, int]]
"""When a reply's body had reached each length."""


@dataclass
class Audience:
    session: aiohttp.ClientSession
    urls: Sequence[str]
    folder: Path
    """The origin's."""
    segments: int
    playlists: bool
    on_begin: Callable[[], None]
    asked: int = 0
    faults: list[str] = field(default_factory=list)
    waits: list[float] = field(default_factory=list)

    def begin(self) -> None:
        """What came before only set the scene, and is not counted."""
        if self.faults:
            raise RunFailed(f"a cache could not be filled: {self.faults[0]}")
        self.asked = 0
        self.on_begin()

    async def get(self, viewer: int, path: str, body: bytes, start: int | None = None) -> Arrivals:
        """Empty unless the reply is `body`. With `start`, that is asked for as a range."""
        headers = {} if start is None else {"Range": f"bytes={start}-{start + len(body) - 1}"}
        self.asked += 1
        got, arrivals = bytearray(), []
        try:
            async with self.session.get(self._url(viewer, path), headers=headers) as reply:
                async for piece in reply.content.iter_any():
                    got += piece
                    arrivals.append((time.time(), len(got)))
            if reply.status == (200 if start is None else 206) and got == body:
                return arrivals
            self.faults.append(f"{path}: status {reply.status} with other bytes than were wanted")
        except (aiohttp.ClientError, TimeoutError) as error:
            self.faults.append(f"{path}: {error!r}")
        return []

    async def timed(
        self, due: float, viewer: int, path: str, body: bytes, start: int | None = None
    ) -> None:
        await _until(due)
        if arrivals := await self.get(viewer, path, body, start):
            self.waits.append(arrivals[-1][0] - due)

    async def read_playlist(self, viewer: int, path: str) -> None:
        if self.playlists:
            async with self.session.get(self._url(viewer, path), raise_for_status=True) as reply:
                await reply.read()

    def _url(self, viewer: int, path: str) -> str:
        return self.urls[viewer % len(self.urls)] + path


async def event(audience: Audience) -> int:
    """A viewer at each site asks for each segment as it appears. Returns the content's size."""
    first = EVENT.position(time.time() + 0.5)[0]
    numbers = range(first, first + audience.segments)
    bodies = {number: Content(EVENT.path(number)).read() for number in numbers}

    async def follow(viewer: int) -> None:
        for number, body in bodies.items():
            await audience.read_playlist(viewer, f"{EVENT.path()}?_HLS_msn={number}")
            await audience.timed(EVENT.published_at(number), viewer, EVENT.path(number), body)

    audience.begin()
    await asyncio.gather(*map(follow, range(len(audience.urls))))
    return len(numbers) * EVENT.size


async def recording(audience: Audience) -> int:
    """After each append to a file, a viewer asks for just the new bytes."""
    content = Content(object_path("recording", (_APPENDS + 1) * _APPENDED))
    file = audience.folder / "recording.ts"
    file.write_bytes(content.read(0, _APPENDED))
    await audience.get(0, "/recording.ts", file.read_bytes())
    audience.begin()
    for start in range(_APPENDED, content.size, _APPENDED):
        await asyncio.sleep(0.3)
        with file.open("ab") as growing:
            growing.write(added := content.read(start, _APPENDED))
        await audience.timed(time.time(), 0, "/recording.ts", added, start)
    return _APPENDS * _APPENDED


async def parts(audience: Audience) -> int:
    """Five viewers ask for each part of an open segment, as a range, when it is published."""
    await asyncio.gather(*(audience.read_playlist(viewer, _OPEN.path()) for viewer in range(5)))
    number = _OPEN.position(time.time())[0] + 1
    content = Content(path := _OPEN.path(number))

    async def follow(viewer: int) -> None:
        for part in range(_OPEN.parts):
            span, due = _OPEN.span(part), _OPEN.published_at(number, part)
            await audience.timed(due, viewer, path, content.read(span.start, len(span)), span.start)

    audience.begin()
    await asyncio.gather(*map(follow, range(5)))
    return _OPEN.size


async def chunked(audience: Audience) -> int:
    """Ten viewers, joining over its first half, each read one segment while it is written."""
    number = _OPEN.position(time.time())[0] + 1
    body = Content(path := _OPEN.path(number)).read()

    async def follow(viewer: int) -> None:
        await _until(joined := (number + (viewer + 1) / 20) * _OPEN.seconds)
        if arrivals := await audience.get(viewer, path, body):
            for part in range(_OPEN.parts):
                arrived = next(at for at, length in arrivals if length >= _OPEN.span(part).stop)
                audience.waits.append(arrived - max(joined, _OPEN.published_at(number, part)))

    audience.begin()
    await asyncio.gather(*map(follow, range(10)))
    return _OPEN.size


async def held_film(audience: Audience) -> int:
    """One site has played a 3 Mbit/s film. A viewer at the other then plays it in real time."""
    paths = [object_path(f"film-{n}.ts", _FILM_SEGMENT) for n in range(audience.segments)]
    entries = "".join(f"#EXTINF:{_FILM_SECONDS},\n{path}\n" for path in paths)
    (audience.folder / "film.m3u8").write_text(
        f"#EXTM3U\n#EXT-X-TARGETDURATION:{_FILM_SECONDS}\n{entries}#EXT-X-ENDLIST\n"
    )
    for path in paths:
        await audience.get(0, path, Content(path).read())
    await asyncio.sleep(_LISTING_SECONDS)
    audience.begin()
    await audience.read_playlist(1, "/film.m3u8")
    began = time.time()
    for n, path in enumerate(paths):
        await audience.timed(began + n * _FILM_SECONDS, 1, path, Content(path).read())
    del audience.waits[:_START_UP]
    return len(paths) * _FILM_SEGMENT


async def _until(moment: float) -> None:
    while (left := moment - time.time()) > 0:
        await asyncio.sleep(max(left, 0.001))
