"""A viewer of a live stream: blocking reloads, and each segment or part as it is listed."""

import time
from collections.abc import Callable

from coopcache.playlists import Allowance, BadPlaylist, Reference, Role, references
from testbed.load.client import Client
from testbed.load.playback import Playhead
from testbed.origin.live import Stream

_HOLD_BACK = 3
"""Segments or parts behind the newest at which play starts, as HLS advises."""
_Position = tuple[int, int]


class Follower:
    def __init__(self, client: Client, target: str, stream: Stream) -> None:
        self._client, self._target, self._stream = client, target, stream
        self._playhead = Playhead()

    async def watch(self, due: float, has_ended: Callable[[], bool]) -> bool:
        """Whether every reply was right. The view ends at the first that is not."""
        stream, joined = self._stream, time.time()
        self._client.tally.views += 1
        wanted: _Position | None = None
        try:
            while not has_ended():
                if not (listed := await self._reload(wanted)):
                    return False
                for (number, part), span in listed:
                    path = stream.path(number)
                    if not await self._client.fetch(self._target, path, span, time.monotonic()):
                        return False
                    if (published := stream.published_at(number, part)) > joined:
                        self._client.tally.behind_live.add(time.time() - published)
                    self._play(due)
                    wanted = divmod(number * stream.parts + part + 1, stream.parts)
            return True
        finally:
            self._playhead.note_stall(self._client.tally, time.monotonic())
            self._playhead.leave(self._client.tally, time.monotonic())

    def _play(self, due: float) -> None:
        tally, now = self._client.tally, time.monotonic()
        if self._playhead.runs_dry is None:
            tally.start_up.add(now - due)
        self._playhead.note_stall(tally, now)
        self._playhead.receive(tally, self._stream.seconds / self._stream.parts, now)

    async def _reload(self, wanted: _Position | None) -> list[tuple[_Position, range]] | None:
        """What is listed from `wanted` on, or the newest few."""
        stream, path = self._stream, self._stream.path()
        if wanted:
            path += f"?_HLS_msn={wanted[0]}" + f"&_HLS_part={wanted[1]}" * (stream.parts > 1)
        role = Role.PART if stream.parts > 1 else Role.SEGMENT

        def read(data: bytes) -> list[tuple[_Position, range]]:
            named = references(data, path, Allowance(10_000, 1024**2))
            listed = [self._place(each) for each in named if each.role is role]
            fresh = (
                [each for each in listed if each[0] >= wanted] if wanted else listed[-_HOLD_BACK:]
            )
            if not fresh:
                raise BadPlaylist("it lacks the segment asked for; is the query in the cache key?")
            return fresh

        return await self._client.playlist(self._target, path, read)

    def _place(self, named: Reference) -> tuple[_Position, range]:
        span = named.span or range(self._stream.size)
        part = self._stream.part_at(span.start)
        if (named.url, span) != (self._stream.path(named.number), self._stream.span(part)):
            raise BadPlaylist(f"it names {named.url}, {span}, which is not the stream's")
        return (named.number, part), span
