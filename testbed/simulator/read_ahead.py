"""Keeps ranges that are smaller than a chunk from passing for savings.

The first range in a chunk brings all of it from the origin. The ranges that follow find it stored,
yet the origin sent their bytes too, so they are counted under the cause of that fetch.
"""

from coopcache.ids import ChunkId
from testbed.simulator.network import Network, Node
from testbed.simulator.result import Cause


class ReadAhead:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._unread: dict[ChunkId, tuple[int, Cause]] = {}
        """Bytes that the origin sent and no viewer has been counted for, and their cause."""

    def from_start(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        """Part of a read that begins where its object does."""
        if read == length:
            self._network.request(edge, chunk, length, read, now)
            return
        missed = self._network.tally.missed
        before = missed.copy()
        self._network.request(edge, chunk, length, read, now)
        if missed != before:
            cause = next(cause for cause in missed if missed[cause] != before[cause])
            unread, _ = self._unread.get(chunk, (0, cause))
            self._unread[chunk] = unread + length - read, cause

    def from_within(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        tally = self._network.tally
        local, peer, parent = tally.local, tally.peer, tally.parent
        self.from_start(edge, chunk, length, read, now)
        was_hit = tally.local + tally.peer + tally.parent > local + peer + parent
        if not was_hit or chunk not in self._unread:
            return
        unread, cause = self._unread.pop(chunk)
        moved = min(read, unread)
        tally.local -= min(moved, tally.local - local)
        tally.peer -= min(moved, tally.peer - peer)
        tally.parent -= min(moved, tally.parent - parent)
        tally.missed[cause] += moved
        if unread > moved:
            self._unread[chunk] = unread - moved, cause
