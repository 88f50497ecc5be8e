"""The token bucket that meters inter-cache bandwidth (ICCB)."""

_KEPT_FROM_GUESSES = 0.25


class TokenBucket:
    """Lets at most rate * T + burst bytes through in any window T. It never makes anyone wait."""

    __slots__ = ("_reserved", "_tokens", "_updated", "burst", "rate", "refused", "spent")

    def __init__(self, rate: float, burst: int, now: float) -> None:
        self.rate = rate
        self.burst = burst
        self.spent = 0
        self.refused = 0
        """Bytes asked for in vain."""
        self._tokens = float(burst)
        self._reserved = 0
        self._updated = now

    def available(self, now: float) -> float:
        if now > self._updated:
            # Reserved bytes still take room in the bucket. Otherwise a slow transfer and a
            # refilled bucket could both reach the wire in one window.
            refilled = self._tokens + (now - self._updated) * self.rate
            self._tokens = min(refilled, self.burst - self._reserved)
            self._updated = now
        return self._tokens

    def change(self, rate: float, burst: int, now: float) -> None:
        """It gains only the depth that is added, so that a reload is no way round the bound."""
        tokens = self.available(now) + max(burst - self.burst, 0)
        self.rate, self.burst, self._tokens = rate, burst, min(tokens, burst - self._reserved)

    def spare(self, now: float) -> float:
        """What a guess may use. The rest is for requests that somebody waits for."""
        return max(self.available(now) - _KEPT_FROM_GUESSES * self.burst, 0)

    def reserve(self, size: int, now: float) -> bool:
        """Sets tokens aside for a transfer, which must be settled."""
        if self.available(now) < size:
            self.refused += size
            return False
        self._tokens -= size
        self._reserved += size
        return True

    def settle(self, reserved: int, sent: int, now: float) -> None:
        """Ends a reservation, and returns the tokens of the bytes that were not sent."""
        self._tokens = self.available(now) + reserved - sent
        self._reserved -= reserved
        self.spent += sent

    def take(self, size: int, now: float) -> bool:
        """Pays for a transfer that takes no time."""
        granted = self.reserve(size, now)
        if granted:
            self.settle(size, size, now)
        return granted
