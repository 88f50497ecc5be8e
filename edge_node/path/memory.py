"""The bound on memory held by chunks that are arriving, or waiting for slow viewers."""

import asyncio
import time
from collections import OrderedDict, deque

from edge_node.http.wire import Buffer

# Playlists and other small replies never queue behind video.
_NEVER_WAITS = 64 * 1024
# Viewers get this long with a finished chunk, so that each fetch makes progress.
_GRACE = 0.1
# An origin that sends nothing for this long must not hold up chunks from elsewhere.
_SILENCE = 0.5


class Lease:
    """One chunk's share of the memory. `parts` is emptied when the lease ends."""

    __slots__ = ("ended", "parts", "revoked", "size")

    def __init__(self) -> None:
        self.parts: list[Buffer] = []
        self.size = 0
        self.ended = False
        self.revoked = False
        """Its room went unused, and must be reserved again."""


class FillMemory:
    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._used = 0
        self._idle: OrderedDict[Lease, None] = OrderedDict()
        self._idle_size = 0
        self._queue: deque[tuple[asyncio.Future[None], Lease, int]] = deque()
        self._unused: dict[Lease, float] = {}
        """When each lease that has yet to get its first byte was granted."""
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_tight(self) -> bool:
        """Chunks read ahead now might be dropped before their turn."""
        return self._used > self._budget // 2

    @property
    def is_crowded_by_slow_viewers(self) -> bool:
        return self._idle_size > self._budget // 4

    async def reserve(self, lease: Lease, size: int, *, at_once: bool) -> bool:
        """Says whether it had to wait."""
        if at_once or size <= _NEVER_WAITS:
            self.grow(lease, size)
            return False
        if not self._queue and self._make_room(size):
            self._allot(lease, size)
            return False
        granted = asyncio.get_running_loop().create_future()
        self._queue.append((granted, lease, size))
        self._grant()
        if self._timer is None:
            self._revoke_unused()
        await granted
        return True

    def claim(self, lease: Lease) -> bool:
        """The first byte is here. False if the lease has been revoked meanwhile."""
        self._unused.pop(lease, None)
        return not lease.revoked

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

    def _allot(self, lease: Lease, size: int) -> None:
        self.grow(lease, size)
        self._unused[lease], lease.revoked = time.monotonic(), False

    def _revoke_unused(self) -> None:
        """Only empty leases, so that fills can never each hold a part and wait for the rest."""
        long_ago = time.monotonic() - _SILENCE
        while self._unused and next(iter(self._unused.values())) < long_ago:
            lease = next(iter(self._unused))
            del self._unused[lease]
            self._used -= lease.size
            lease.size, lease.revoked = 0, True
        self._grant()
        later = asyncio.get_running_loop().call_later
        self._timer = later(_SILENCE / 4, self._revoke_unused) if self._queue else None

    def _offer_back(self, lease: Lease) -> None:
        if not lease.ended:
            self._idle[lease] = None
            self._idle_size += lease.size
            self._grant()

    def _end(self, lease: Lease) -> None:
        self._unused.pop(lease, None)
        if self._idle.pop(lease, True) is None:
            self._idle_size -= lease.size
        self._used -= lease.size
        lease.parts, lease.size, lease.ended = [], 0, True

    def _make_room(self, size: int) -> bool:
        while self._idle and self._used + size > self._budget:
            self._end(next(iter(self._idle)))
        return self._used + size <= max(self._budget, 2 * size)

    def _grant(self) -> None:
        while self._queue and self._make_room(self._queue[0][2]):
            granted, lease, size = self._queue.popleft()
            if not granted.done():
                self._allot(lease, size)
                granted.set_result(None)
