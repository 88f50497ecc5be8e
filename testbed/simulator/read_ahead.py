"""Keeps ranges that are smaller than a chunk from passing for savings.

The first range in a chunk brings all of it from the origin. The ranges that follow find it stored,
yet the origin sent their bytes too, so they are counted under the cause of that fetch.
"""

from dataclasses import fields
from operator import attrgetter

from coopcache.ids import ChunkId
from testbed.simulator.network import Network, Node
from testbed.simulator.result import Tally

_ACCOUNTS = [field.name for field in fields(Tally)]
_CACHES = ("local", "peer", "parent")
_balances = attrgetter(*_ACCOUNTS)


class ReadAhead:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._unread: dict[ChunkId, tuple[int, str]] = {}
        """Bytes that the origin sent and no viewer has been counted for, and their cause."""

    def from_start(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        """Part of a read that begins where its object does."""
        if read == length:
            self._network.request(edge, chunk, length, read, now)
        else:
            self._request(edge, chunk, length, read, now)

    def from_within(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        source = self._request(edge, chunk, length, read, now)
        if source in _CACHES and chunk in self._unread:
            unread, cause = self._unread.pop(chunk)
            tally, moved = self._network.tally, min(read, unread)
            setattr(tally, source, getattr(tally, source) - moved)
            setattr(tally, cause, getattr(tally, cause) + moved)
            if unread > moved:
                self._unread[chunk] = unread - moved, cause

    def _request(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> str:
        """Returns the field of the tally in which the bytes were counted."""
        before = _balances(self._network.tally)
        self._network.request(edge, chunk, length, read, now)
        changes = zip(_ACCOUNTS, before, _balances(self._network.tally), strict=True)
        account = next((name for name, old, new in changes if old != new), "local")
        if account not in _CACHES and read < length:
            unread, _ = self._unread.get(chunk, (0, ""))
            self._unread[chunk] = unread + length - read, account
        return account
