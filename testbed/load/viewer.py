"""One view: a download, or a playback in real time."""

import asyncio
import time

from testbed.load.client import Client
from testbed.load.playback import Behaviour, Playhead
from testbed.load.schedule import View


class Viewer:
    def __init__(self, client: Client, target: str, view: View, behaviour: Behaviour) -> None:
        self._client, self._target, self._view, self._behaviour = client, target, view, behaviour
        self._playhead = Playhead()

    async def watch(self, due: float) -> bool:
        """Whether every reply was right. The view ends at the first that is not."""
        spans = self._behaviour.spans(self._view)
        self._client.tally.views += 1
        self._client.tally.abandoned += sum(map(len, spans)) < self._view.size
        for index, span in enumerate(spans):
            if bitrate := self._behaviour.bitrate:
                went_well = await self._play(span, bitrate, due, after_seek=index > 0)
            else:
                went_well = await self._client.fetch(self._target, self._view.path, span, due)
            if not went_well:
                return False
            due = time.monotonic()
        return True

    async def _play(self, span: range, bitrate: float, due: float, *, after_seek: bool) -> bool:
        step = max(1, round(bitrate * self._behaviour.segment))
        playhead = self._playhead
        try:
            for start in span[::step]:
                segment = range(start, min(start + step, span.stop))
                try:
                    if not await self._client.fetch(self._target, self._view.path, segment, due):
                        return False
                finally:
                    now = time.monotonic()
                    playhead.note_stall(self._client.tally, now)
                tally = self._client.tally
                if playhead.runs_dry is None:
                    (tally.seek if after_seek else tally.start_up).add(now - due)
                runs_dry = playhead.receive(tally, len(segment) / bitrate, now)
                is_last = segment.stop == span.stop
                due = runs_dry if is_last else max(now, runs_dry - self._behaviour.buffer)
                await asyncio.sleep(due - now)
        finally:
            playhead.leave(self._client.tally, time.monotonic())
        return True
