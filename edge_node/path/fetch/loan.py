"""One borrowed reply: the tokens that pay for it, and the watch on its progress."""

import asyncio
import time
from typing import Self

from edge_node.outcomes import BorrowOutcome
from edge_node.path.fetch.network import Network
from edge_node.path.plan.allowance import Allowance
from edge_node.upstream.links import Pace
from edge_node.upstream.reply import Reply

SMALLEST_ALLOWANCE = 1024
_LOOK_EVERY = 0.1


class Loan:
    """As a context, it gives the tokens back unless a reply has been charged to them."""

    def __init__(self, network: Network, lender: str) -> None:
        self._network = network
        self._links = network.links.edges[lender], network.links.loans
        self._reserved = self._awaited = self._paid = 0
        self._reply: Reply | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._last_look = 0.0, 0
        self._settled = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._reply is None:
            self._settle()

    def reserve(self, least: int, most: int) -> int:
        """Sets aside as many download tokens as there are, within the bounds. Zero if too few."""
        bucket, now = self._network.cooperator.download, time.monotonic()
        size = int(min(bucket.available(now), max(most, 1)))
        if size >= max(least or min(most, SMALLEST_ALLOWANCE), 1) and bucket.reserve(size, now):
            self._reserved = size
            self._expect(least)
        return self._reserved

    def charge_for(self, reply: Reply) -> None:
        self._reply, reply.on_close = reply, self._settle
        reply.on_progress = self._pay_for_what_came
        if (
            reply.content_length is not None
            and (spare := self._reserved - reply.content_length) > 0
        ):
            self._network.cooperator.download.settle(spare, 0, time.monotonic())
            self._reserved -= spare

    def take_over_if_behind(self, reply: Reply, deadline: float, upstream: Pace) -> None:
        """Ends the reply at the last moment at which upstream could still meet the deadline."""
        now, size = time.monotonic(), reply.content_length or 0
        self._last_look = now, reply.arrived
        self._expect(max(size - reply.received, 0))
        wait = 0 if reply.content_length is None else deadline - upstream.seconds_for(size) - now
        self._look_later(reply, deadline, upstream, wait)

    def hurry(self, allowance: Allowance, upstream: Pace) -> None:
        """Somebody has begun to wait for it, and their deadline replaces the one that it had."""
        if (reply := self._reply) and self._timer and not self._settled:
            self._timer.cancel()
            now = time.monotonic()
            deadline = now + allowance.seconds_for(reply.content_length or 0, upstream, now)
            self.take_over_if_behind(reply, deadline, upstream)

    def _look_later(self, reply: Reply, deadline: float, upstream: Pace, delay: float) -> None:
        later = asyncio.get_running_loop().call_later
        self._timer = later(max(delay, _LOOK_EVERY), self._look, reply, deadline, upstream)

    def _look(self, reply: Reply, deadline: float, upstream: Pace) -> None:
        now, arrived = time.monotonic(), reply.arrived
        (then, before), self._last_look = self._last_look, (now, arrived)
        size = reply.content_length or 0
        takeover = upstream.seconds_for(size - reply.received)
        sooner = (arrived - before) / (now - then) * takeover >= size - arrived
        if reply.content_length is None:
            # It comes as it is made, so it can only be judged by how far it trails the lender.
            slack, sooner = self._network.limits.borrow_delay - reply.lag(now), False
        else:
            slack = deadline - takeover - now
        if slack > 0 or sooner:
            self._look_later(reply, deadline, upstream, slack)
        else:
            self._network.metrics.borrows[BorrowOutcome.BEHIND].inc()
            reply.abandon()

    def _expect(self, size: int) -> None:
        for link in self._links:
            link.on_loan += size - self._awaited
        self._awaited = size

    def _pay_for_what_came(self) -> None:
        """As it comes, since reserved tokens keep the bucket from refilling."""
        network, reply = self._network, self._reply
        assert reply
        if self._timer:
            self._expect(max((reply.content_length or 0) - reply.received, 0))
        if size := min(reply.received - self._paid, self._reserved):
            self._paid, self._reserved = self._paid + size, self._reserved - size
            network.cooperator.download.settle(size, size, time.monotonic())
            network.metrics.iccb["down"].inc(size)
            network.borrowed_from[reply.lender] += size

    def _settle(self) -> None:
        reply, reserved = self._reply, self._reserved
        self._settled = True
        if self._timer:
            self._timer.cancel()
        self._expect(0)
        if not reserved:
            return
        # What was on its way when the reply ended has used the link too.
        sent = reserved if reply and not reply.has_ended else 0
        self._network.cooperator.download.settle(reserved, sent, time.monotonic())
