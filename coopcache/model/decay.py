"""Request counts that fade on three time scales: a half-life, and two shorter ones."""

SCALE_STEP = 8
"""Each time scale is this many times shorter than the one before."""
SCALES = 3
FIRST_HALF_LIFE = 3600.0
"""Seconds, until a better one has been learnt."""


class DecayClock:
    """Tells time in half-lives, so that a change of half-life rewrites no stored count."""

    __slots__ = ("_now", "_reading", "half_life")

    def __init__(self, half_life: float) -> None:
        self.half_life = half_life
        self._now: float | None = None
        self._reading = 0.0

    def read(self, now: float) -> float:
        """Half-lives since the first reading. It never runs backwards."""
        if self._now is None:
            self._now = now
        elif now > self._now:
            self._reading += (now - self._now) / self.half_life
            self._now = now
        return self._reading


def fading(half_lives: float) -> tuple[float, float, float]:
    """What is left of one request on each time scale, longest first."""
    slow = 0.5**half_lives
    medium = slow**SCALE_STEP
    return slow, medium, medium**SCALE_STEP
