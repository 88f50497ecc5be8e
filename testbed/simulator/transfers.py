"""The time that transfers take on simulated links. Each link sends one after another."""

from collections import defaultdict, deque

from edge_node.cooperation.bucket import TokenBucket
from edge_node.upstream.links import Pace
from testbed.links.link import Link, LinkSet

_NO_LIMIT = 1e15


def pace_of(link: Link) -> Pace:
    return Pace(link.round_trip, min(link.rate, _NO_LIMIT))


class Transfers:
    def __init__(self, links: LinkSet) -> None:
        self.origin, self.parent = pace_of(links.origin), pace_of(links.parent)
        self.lookup = links.control.round_trip
        self._peer = pace_of(links.peer)
        self._is_limited = self._peer.rate < _NO_LIMIT
        self._down_free: defaultdict[str, float] = defaultdict(float)
        self._up_free: defaultdict[str, float] = defaultdict(float)
        self._unsettled: defaultdict[TokenBucket, deque[tuple[float, int]]] = defaultdict(deque)

    def pay(self, borrower: str, bucket: TokenBucket, size: int, now: float) -> None:
        """For the loan just made. As at an edge, a token takes room until its byte arrives."""
        if not self._is_limited:
            bucket.take(size, now)
        elif bucket.reserve(size, now):
            self._unsettled[bucket].append((self._down_free[borrower], size))

    def settle(self, bucket: TokenBucket, now: float) -> None:
        loans = self._unsettled.get(bucket)
        while loans:
            ends, size = loans.popleft()
            to_come = min(max(int((ends - now) * self._peer.rate), 0), size)
            # The bucket refills while the bytes arrive.
            begins = ends - size / self._peer.rate
            bucket.settle(size - to_come, size - to_come, min(begins, now))
            if to_come:
                loans.appendleft((ends, to_come))
                return

    def to_peers(self, borrower: str, now: float) -> Pace:
        """A borrower knows its own queue, but not its lenders'."""
        if not self._is_limited or (queue := self._down_free[borrower] - now) <= 0:
            return self._peer
        return self._peer._replace(backlog=queue * self._peer.rate)

    def lend(self, lender: str, borrower: str, size: int, now: float, deadline: float) -> int:
        """Says how many of the bytes arrive before the loan is taken over."""
        if not self._is_limited:
            return size
        rate, down, up = self._peer.rate, self._down_free, self._up_free
        begins = max(now + self._peer.round_trip, down[borrower], up[lender])
        size = max(min(size, int((deadline - begins) * rate)), 0)
        down[borrower] = max(down[borrower], now) + size / rate
        up[lender] = max(up[lender], now) + size / rate
        return size
