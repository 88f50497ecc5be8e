"""The leader's end of one edge's stream."""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import AsyncIterator, Iterator

from controller.listings import Listings
from controller.plan_loop import PlanLoop
from controller.purges import Purges
from controller.roster import Edge
from coopcache.generated import controller_pb2 as pb

_PURGES_AT_ONCE = 100
_LONGEST_ROUND_TRIP = 60.0


class Session:
    """Nothing queues for a slow edge: what to send is worked out from how far it has got."""

    def __init__(
        self, edge: Edge, hello: pb.Hello, listings: Listings, planning: PlanLoop, purges: Purges
    ) -> None:
        self.name = edge.member.name
        self.instance = hello.instance
        self._edge, self._listings, self._planning, self._purges = edge, listings, planning, purges
        edge.admin = hello.admin
        edge.round_trip = hello.round_trip if 0 < hello.round_trip < _LONGEST_ROUND_TRIP else None
        edge.plan_version, edge.purge_position = hello.plan_version, hello.purge_position
        edge.record(hello.totals, time.monotonic())
        self._version, self._fingerprint = hello.plan_version, hello.plan_fingerprint
        self._position = hello.purge_position
        self._takes_changes = bool(hello.roster_digest)
        self._listing = listings.find(hello.roster_digest)
        self._listed: pb.ToEdge | None = None
        self._told_current = False
        self._orders: deque[pb.PreloadOrder] = deque()
        self._order_ids = itertools.count(1)
        self._results: dict[int, asyncio.Future[pb.PreloadResult | None]] = {}
        self._wake = asyncio.Event()
        self._closed = False

    def wake(self) -> None:
        self._wake.set()

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        for number in list(self._results):
            self._finish(number, None)

    def receive(self, message: pb.FromEdge) -> None:
        match message.WhichOneof("kind"):
            case "report":
                self._edge.record(message.report.totals, time.monotonic())
                self._edge.plan_version = message.report.plan_version
                self._planning.ledger.add(self.name, message.report)
            case "purged":
                self._edge.purge_position = message.purged
            case "preloaded":
                self._finish(message.preloaded.id, message.preloaded)

    async def preload(self, order: pb.PreloadOrder) -> pb.PreloadResult | None:
        """None if the stream ends first."""
        number = next(self._order_ids)
        self._results[number] = result = asyncio.Future[pb.PreloadResult | None]()
        self._order(
            pb.PreloadOrder(id=number, path=order.path, rate=order.rate, headers=order.headers)
        )
        try:
            return await result
        finally:
            if self._results.pop(number, None):
                self._order(pb.PreloadOrder(id=number, cancel=True))

    async def outgoing(self) -> AsyncIterator[pb.ToEdge]:
        while not self._closed:
            self._wake.clear()
            for message in itertools.chain(
                self._new_members(), self._new_purges(), self._new_plan()
            ):
                if self._closed:
                    return
                yield message
            while self._orders:
                yield pb.ToEdge(preload=self._orders.popleft())
            await self._wake.wait()

    def _new_members(self) -> Iterator[pb.ToEdge]:
        listings, held = self._listings, self._listing
        if self._listed is not listings.whole:
            self._listed, self._listing = listings.whole, listings.current
            yield listings.update(held) if self._takes_changes else listings.whole

    def _new_purges(self) -> Iterator[pb.ToEdge]:
        purges = self._purges
        while (
            batch := purges.log.after(self._position, _PURGES_AT_ONCE)
        ) or not self._told_current:
            self._position = batch[-1].position if batch else self._position
            self._told_current = self._position >= purges.log.head
            entries = [pb.PurgeEntry(**purge._asdict()) for purge in batch]
            yield pb.ToEdge(purges=pb.Purges(entries=entries, current=self._told_current))

    def _new_plan(self) -> Iterator[pb.ToEdge]:
        plans = self._planning.plans
        # An edge that is ahead of us keeps its plan. The next version is numbered above it.
        if self.name not in plans.edges or plans.version < self._version:
            return
        held = self._version, self._fingerprint
        self._version, self._fingerprint = plans.version, plans.edges[self.name].fingerprint
        if held != (self._version, self._fingerprint):
            yield from (pb.ToEdge(plan=step) for step in plans.steps(self.name, held[1]))

    def _order(self, order: pb.PreloadOrder) -> None:
        self._orders.append(order)
        self._wake.set()

    def _finish(self, number: int, result: pb.PreloadResult | None) -> None:
        if (waiting := self._results.pop(number, None)) and not waiting.done():
            waiting.set_result(result)
