"""The purges that edges must apply, in order. No I/O."""

from bisect import bisect_right
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

LONGEST = 10_000
_position = attrgetter("position")


class Purge(NamedTuple):
    position: int
    path: str
    prefix: bool


@dataclass(slots=True)
class PurgeLog:
    floor: int = 0
    """The entries up to this position are forgotten."""
    entries: list[Purge] = field(default_factory=list)

    @property
    def head(self) -> int:
        return self.entries[-1].position if self.entries else self.floor

    def next_position(self, wall_time: float) -> int:
        """Milliseconds of the calendar, so that a log that starts afresh repeats no position."""
        return max(self.head + 1, int(wall_time * 1000))

    def append(self, purge: Purge) -> None:
        self.entries.append(purge)
        if len(self.entries) > LONGEST:
            self.floor = self.entries.pop(0).position

    def after(self, position: int, most: int = LONGEST) -> list[Purge]:
        """What an edge at `position` must apply. If that is forgotten, it purges everything."""
        if position < self.floor:
            return [Purge(self.head, "/", True)]
        start = bisect_right(self.entries, position, key=_position)
        return self.entries[start : start + most]

    def knows(self, position: int) -> bool:
        """False for the position of an entry that this log has lost."""
        if position <= self.floor:
            return True
        return position <= self.head and self.after(position - 1, 1)[0].position == position

    def mark_lost(self, position: int, wall_time: float) -> None:
        """Has every edge that may have missed the lost entries up to `position` purge everything.

        If the log went on without them, even an edge at its head may have.
        """
        self.floor = position if position > self.head else self.next_position(wall_time)
        self.entries = []
