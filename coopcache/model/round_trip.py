"""A partner's round trip as measured, and the deadline that follows from it."""

# A partner that has never answered may be behind a full queue on a thin link.
_UNMEASURED = 3.0
_LONGEST = 10.0


class RoundTrip:
    """Smoothed as TCP does it (RFC 6298). As in Squid, a deadline is at least twice the mean."""

    __slots__ = ("_backoff", "_spread", "measured", "smoothed")

    def __init__(self) -> None:
        self.measured = False
        self.smoothed = self._spread = 0.0
        self._backoff = 1.0

    def sample(self, seconds: float) -> None:
        if self.measured:
            self._spread += (abs(seconds - self.smoothed) - self._spread) / 4
            self.smoothed += (seconds - self.smoothed) / 8
        else:
            self.measured, self.smoothed, self._spread = True, seconds, seconds / 4
        self._backoff = 1.0

    def missed(self) -> None:
        """The link may only have slowed, so the next try gets longer."""
        self._backoff = min(2 * self._backoff, 64)

    def deadline(self, floor: float) -> float:
        """How long to wait for an answer that takes the partner no time."""
        usual = self.smoothed + max(self.smoothed, 4 * self._spread)
        wanted = max(usual if self.measured else _UNMEASURED, floor) * self._backoff
        return max(floor, min(wanted, _LONGEST))
