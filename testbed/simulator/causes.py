"""Finds the reason for each chunk that comes from the origin."""

from collections.abc import Mapping, Sequence, Sized

from coopcache.ids import ChunkId
from testbed.simulator.result import Cause


class Causes:
    def __init__(
        self, holders: Mapping[ChunkId, Sized], capacity: int, notice_delay: float
    ) -> None:
        """`holders` is the network's own account of the edges' copies."""
        self._holders = holders
        self._capacity = capacity
        self._notice_delay = notice_delay
        # For each chunk asked for: why it has no copy, or since when it has had one.
        self._fates: dict[ChunkId, Cause | float] = {}

    def stored(self, chunk: ChunkId, evicted: Sequence[ChunkId], now: float) -> None:
        """An edge took a chunk in the place of others, as `holders` already shows."""
        is_first = len(self._holders[chunk]) == 1
        if is_first:
            self._fates[chunk] = now
        for victim in evicted:
            if not self._holders[victim]:
                self._fates[victim] = Cause.EVICTED if is_first else Cause.EVICTED_FOR_DUPLICATE

    def missed(self, chunk: ChunkId, room: int, obstacle: Cause | None, now: float) -> Cause:
        """`obstacle` is what kept the edge from a copy that it knew of."""
        fate = self._fates.get(chunk, Cause.NEVER_SEEN)
        if isinstance(fate, Cause):
            # This stands unless an edge now stores it.
            self._fates[chunk] = Cause.TOO_LARGE if room > self._capacity else Cause.DECLINED
            return fate
        if obstacle:
            return obstacle
        return Cause.SIMULTANEOUS if now < fate + self._notice_delay else Cause.NOT_ASKED
