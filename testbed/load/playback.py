"""How a viewer moves through a title, and a player's buffer. No I/O: time is an argument."""

import random
from dataclasses import dataclass

from testbed.load.schedule import View
from testbed.load.tally import Tally


@dataclass(frozen=True)
class Behaviour:
    bitrate: float | None = None
    """Bytes a second. Without it, a view is a download at full speed."""
    segment: float = 2.0
    """Seconds of video in each request. Play starts once the first has arrived."""
    buffer: float = 10.0
    """The player asks for more when no more than this many seconds are left."""
    seeks: float = 0.0
    """The mean number in a view."""
    abandon: float = 0.0
    """The chance that the viewer leaves at a random point."""
    seed: int = 0

    def spans(self, view: View) -> list[range]:
        """The stretches of the object that are watched, with a seek between each and the next."""
        if not (self.seeks or self.abandon):
            return [range(view.offset, view.offset + view.length)]
        chance = random.Random(f"{self.seed}/{view.position}")
        left = view.length
        if chance.random() < self.abandon:
            left = chance.randint(1, left)
        mean_stretch = left / self.seeks if self.seeks else None
        spans: list[range] = []
        while left:
            count = (
                min(left, 1 + int(chance.expovariate(1 / mean_stretch))) if mean_stretch else left
            )
            start = chance.randint(0, view.size - count) if spans else view.offset
            spans.append(range(start, start + count))
            left -= count
        return spans


class Playhead:
    """One view's buffer. It counts into the tally that it is given."""

    def __init__(self) -> None:
        self.runs_dry: float | None = None
        """When the buffer will be empty; None until play starts."""
        self._has_stalled = False

    def note_stall(self, tally: Tally, now: float) -> None:
        if self.runs_dry is not None and now > self.runs_dry:
            tally.stall.add(now - self.runs_dry)
            tally.stalled_seconds += now - self.runs_dry
            tally.stalled_views += not self._has_stalled
            self._has_stalled = True

    def receive(self, tally: Tally, seconds_of_video: float, now: float) -> float:
        """Returns the new `runs_dry`."""
        tally.played_seconds += seconds_of_video
        self.runs_dry = max(now, self.runs_dry or now) + seconds_of_video
        return self.runs_dry

    def leave(self, tally: Tally, now: float) -> None:
        """At a seek, or the end. Video still in the buffer was never played."""
        tally.played_seconds -= max(0.0, (self.runs_dry or now) - now)
        self.runs_dry = None
