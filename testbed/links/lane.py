"""When bytes get across a link. No I/O: time is an argument."""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.links.link import Link

_TURN = 0.01
_SMALLEST_TURN, LARGEST_TURN = 1448, 256 * 1024


@dataclass(slots=True)
class Lane:
    """One direction of a link. Senders that book a turn at a time share it equally."""

    link: Link
    carried: int = 0
    free_at: float = 0.0

    def book(self, size: int, now: float) -> float:
        """When the last of these bytes will have left."""
        self.carried += size
        self.free_at = max(now, self.free_at) + size / self.link.rate
        return self.free_at


def round_trip(lanes: Sequence[Lane]) -> float:
    """The longest, since each link's round trip already reaches to the far end."""
    return max((lane.link.round_trip for lane in lanes), default=0.0)


def turn(lanes: Sequence[Lane]) -> int:
    """How many bytes a sender may book at once."""
    most = min([LARGEST_TURN, *(lane.link.rate * _TURN for lane in lanes)])
    return max(_SMALLEST_TURN, int(most))
