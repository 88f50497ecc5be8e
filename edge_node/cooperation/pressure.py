"""Measures what a token bucket's tokens are worth."""

import math

from edge_node.cooperation.bucket import TokenBucket

_TURNOVERS = 4
_BURSTS = 40
# The weight of the bucket's level. More suits buckets of tens of chunks, and less suits others.
_PRESENT = 0.6


class Pressure:
    """The price of a bucket: the chance that one more transfer makes it refuse another.

    A token taken now is missed only if the bucket refuses a transfer before it next overflows.
    So each byte asked for waits for one of those two events, and the usual price is the recent
    share of bytes that met a refusal. That lags the busy hours and the quiet ones, so the price
    also follows how far the bucket has drained.
    """

    def __init__(self, bucket: TokenBucket, capacity: int, now: float) -> None:
        self._bucket = bucket
        # A store answers a new price only as it turns over.
        self._window = max(_TURNOVERS * capacity, _BURSTS * bucket.burst)
        self.usual = self._weight = 0.0
        self._started = now
        self._judged, self._refused = bucket.spent + bucket.refused, bucket.refused
        self._spilt = -bucket.spent - bucket.available(now)

    def price(self, now: float) -> float:
        bucket = self._bucket
        if not bucket.rate or not bucket.burst:
            return 1.0
        self.observe(now)
        drained = 1 - bucket.available(now) / bucket.burst
        return self.usual + _PRESENT * (drained - self.usual)

    def observe(self, now: float) -> None:
        """Looks for the two events. If both came since the last look, they share the verdict."""
        bucket = self._bucket
        refused = bucket.refused - self._refused
        spilt = bucket.rate * (now - self._started) - bucket.spent - bucket.available(now)
        overflow = spilt - self._spilt if math.isfinite(spilt) else math.inf
        # Less than a byte is rounding.
        if not refused and overflow < 1:
            return
        asked = bucket.spent + bucket.refused - self._judged
        if not refused:
            # What has been taken since the overflow is still to be judged.
            asked = max(asked - int(bucket.burst - bucket.available(now)), 0)
        self._judged += asked
        self._refused += refused
        self._spilt = max(self._spilt, spilt)
        if asked:
            verdict = refused / (refused + max(overflow, 0.0))
            self._weight = min(self._weight, self._window) + asked
            self.usual += (verdict - self.usual) * asked / self._weight
