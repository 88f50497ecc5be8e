"""The bound on memory held by chunks that are arriving, or waiting for slow viewers."""

import asyncio
from collections import OrderedDict, deque

from edge_node.http.wire import Buffer

# Playlists and other small replies never queue behind video.
_NEVER_WAITS = 64 * 1024
# Viewers get this long with a finished chunk, so that each fetch makes progress.
_GRACE = 0.1


class Lease:
    """One chunk's share of the memory. `parts` is emptied when the lease ends."""

    __slots__ = ("ended", "parts", "size")

    def __init__(self) -> None:
        self.parts: list[Buffer] = []
        self.size = 0
        self.ended = False


class FillMemory:
    def __init__(self, budget: int) -> None:
        self.budget = budget
        self._used = 0
        self._idle: OrderedDict[Lease, None] = OrderedDict()
        self._idle_size = 0
        self._queue: deque[tuple[asyncio.Future[None], Lease, int]] = deque()

    @property
    def spare(self) -> int:
        """What can be read ahead with no risk of being dropped before its turn."""
        return max(self.budget // 2 - self._used, 0)

    @property
    def is_tight(self) -> bool:
        return self._used > self.budget // 2

    @property
    def is_crowded_by_slow_viewers(self) -> bool:
        return self._idle_size > self.budget // 4

    def reserve(self, lease: Lease, size: int) -> asyncio.Future[None] | None:
        """None if it is granted at once. Others are granted in the order in which they ask."""
        if size <= _NEVER_WAITS or (not self._queue and self._make_room(size)):
            self.grow(lease, size)
            return None
        granted = asyncio.get_running_loop().create_future()
        self._queue.append((granted, lease, size))
        self._grant()
        return granted

    def grow(self, lease: Lease, size: int) -> None:
        lease.size += size
        self._used += size
        self._make_room(0)

    def idle(self, lease: Lease) -> None:
        """The chunk is complete. Its memory may be taken back, and its viewers then fetch again."""
        asyncio.get_running_loop().call_later(_GRACE, self._offer_back, lease)

    def touch(self, lease: Lease) -> None:
        if lease in self._idle:
            self._idle.move_to_end(lease)

    def release(self, lease: Lease) -> None:
        self._end(lease)
        self._grant()

    def _offer_back(self, lease: Lease) -> None:
        if not lease.ended:
            self._idle[lease] = None
            self._idle_size += lease.size
            self._grant()

    def _end(self, lease: Lease) -> None:
        if self._idle.pop(lease, True) is None:
            self._idle_size -= lease.size
        self._used -= lease.size
        lease.parts, lease.size, lease.ended = [], 0, True

    def _make_room(self, size: int) -> bool:
        while self._idle and self._used + size > self.budget:
            self._end(next(iter(self._idle)))
        return self._used + size <= max(self.budget, 2 * size)

    def _grant(self) -> None:
        while self._queue and (self._queue[0][1].ended or self._make_room(self._queue[0][2])):
            granted, lease, size = self._queue.popleft()
            if not lease.ended:
                self.grow(lease, size)
            granted.set_result(None)
