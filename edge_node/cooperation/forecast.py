"""Turns a chunk's request counts into the origin traffic that keeping it would save."""

import math
from struct import Struct

from coopcache.model.decay import SCALE_STEP, SCALES, fading
from coopcache.model.locations import Location
from coopcache.model.planning import Tuning

Record = bytes
"""A clock reading; the cluster's and this edge's counts on each time scale at that reading; the
size; and whether an older copy exists elsewhere. Packed, it takes a third of the memory."""

_LAYOUT = Struct("<d6fI?")
_pack, _unpack = _LAYOUT.pack, _LAYOUT.unpack
BLANK = _pack(0.0, *[0.0] * 2 * SCALES, 0, False)

# Even with ICCB to spare, a popular spare copy is better than an unpopular one.
_LEAST_PRICE = 0.02


def size_in(record: Record) -> int:
    size: int = _unpack(record)[7]
    return size


def counted(record: Record, reading: float, here: float, times: float = 1) -> Record:
    """Adds `times` requests, of which `here` were made at this edge."""
    then, slow, medium, fast, own_slow, own_medium, own_fast, size, spare = _unpack(record)
    a, b, c = fading(reading - then)
    return _pack(
        reading,
        slow * a + times,
        medium * b + times,
        fast * c + times,
        own_slow * a + here,
        own_medium * b + here,
        own_fast * c + here,
        size,
        spare,
    )


def revised(
    record: Record, reading: float, location: Location | None, here: float = 0.0, size: int = 0
) -> Record:
    """Takes in a mapping server's answer, `here` requests at this edge, and the size if given."""
    then, slow, medium, fast, own_slow, own_medium, own_fast, known_size, spare = _unpack(record)
    a, b, c = fading(reading - then)
    own_slow, own_medium, own_fast = own_slow * a + here, own_medium * b + here, own_fast * c + here
    slow, medium, fast = slow * a + here, medium * b + here, fast * c + here
    if location is not None:
        spare = location.elders > 0
        # A table that has restarted, or shed the entry, knows less than this edge does.
        if location.popularity >= own_slow / 2 and len(location.recent) == SCALES - 1:
            slow = location.popularity
            medium, fast = location.recent
    return _pack(
        reading, slow, medium, fast, own_slow, own_medium, own_fast, size or known_size, spare
    )


class Appraiser:
    """Values a chunk by the rate of the requests that it will keep off the origin.

    The first copy in the cluster saves this edge's requests, and the others' at the price of
    lending. A spare copy saves only the price of borrowing.
    """

    def __init__(
        self,
        tuning: Tuning,
        share: float,
        borrowing: float,
        lending: float,
        alone: bool,
        horizon: float,
    ) -> None:
        """`share` is this edge's part of all requests. An edge `alone` knows only its own.

        The rate is the mean over the next `horizon` seconds: a burst soon passes, but the chunk
        that was evicted for it stays gone.
        """
        first: list[float] = []
        spare: list[float] = []
        borrowing = min(max(borrowing, _LEAST_PRICE), 1.0)
        lent = max(1 - lending, 0.0)
        weights = zip(tuning.cluster_weights, tuning.local_weights, strict=True)
        for scale, (cluster, local) in enumerate(weights):
            pace = SCALE_STEP**scale
            lives = horizon / tuning.half_life * pace * math.log(2)
            rate = pace * -math.expm1(-lives) / lives if lives else pace
            cluster, local = cluster * rate, local * rate
            if alone:
                first += 0.0, cluster + local
                spare += 0.0, cluster + local
                continue
            first += (
                share * cluster + lent * ((1 - share) * cluster + local),
                local - lent * local,
            )
            spare += borrowing * share * cluster, borrowing * local
        self._weights = tuple(first), tuple(spare)

    def value(self, record: Record, reading: float) -> float:
        then, slow, medium, fast, own_slow, own_medium, own_fast, _, spare = _unpack(record)
        a, b, c = fading(reading - then)
        per_slow, per_own_slow, per_medium, per_own_medium, per_fast, per_own_fast = self._weights[
            spare
        ]
        value: float = (
            a * (per_slow * slow + per_own_slow * own_slow)
            + b * (per_medium * medium + per_own_medium * own_medium)
            + c * (per_fast * fast + per_own_fast * own_fast)
        )
        return value
