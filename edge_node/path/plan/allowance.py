"""How much later than a fetch from upstream a reply may still become."""

from edge_node.upstream.links import Pace


class Allowance:
    """Follows an imagined fetch from upstream, and stays `delay` (`borrow_delay`) behind it."""

    __slots__ = ("_delay", "_due")

    def __init__(self, delay: float, now: float) -> None:
        self._delay = delay
        self._due = now + delay

    def slack(self, now: float) -> float:
        return max(self._due - now, 0.0)

    def seconds_for(self, size: int, upstream: Pace, now: float) -> float:
        """How long the next `size` bytes may take."""
        return self.slack(now) + upstream.seconds_for(size)

    def earn(self, seconds: float, now: float) -> None:
        """Time that the imagined fetch would have taken too: for bytes, or for a slow viewer."""
        self._due = min(self._due + seconds, now + self._delay)
