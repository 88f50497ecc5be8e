"""Measures what a token bucket's tokens are worth."""

import math

from edge_node.cooperation.bucket import TokenBucket

WINDOW = 1.0
BURSTS = 20
PRIOR = 0.25


class Pressure:
    """The price of a bucket: the chance that one more transfer makes it refuse another.

    A token taken now is missed only if the bucket refuses a transfer before it next overflows.
    So each byte asked for waits for one of those two events, and the price is the recent share of
    bytes that met a refusal.
    """

    def __init__(self, bucket: TokenBucket, capacity: int, now: float) -> None:
        self.price = PRIOR if bucket.rate else 1.0
        self._bucket = bucket
        # A store answers a new price only as it turns over. A faster price would oscillate.
        self._window = max(WINDOW * capacity, BURSTS * bucket.burst)
        self._weight = float(bucket.burst)
        self._started = now
        self._judged = self._refused = 0
        self._spilt = -float(bucket.burst)

    def observe(self, now: float) -> None:
        bucket = self._bucket
        if not bucket.rate:
            return
        refused = bucket.refused - self._refused
        spilt = bucket.rate * (now - self._started) - bucket.spent - bucket.available(now)
        overflow = spilt - self._spilt if math.isfinite(spilt) else math.inf
        # Less than a byte is rounding.
        if not refused and overflow < 1:
            return
        asked = bucket.spent + bucket.refused - self._judged
        self._judged += asked
        self._refused += refused
        self._spilt = max(self._spilt, spilt)
        if asked:
            verdict = refused / (refused + max(overflow, 0.0))
            self._weight = min(self._weight, self._window) + asked
            self.price += (verdict - self.price) * asked / self._weight
