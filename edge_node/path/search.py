"""Where a missing chunk comes from: the plan's holder, a listed one, a parent, the origin."""

import time
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from coopcache.ids import ChunkId
from coopcache.model.locations import Location
from edge_node.cooperation.breadcrumbs import Breadcrumbs
from edge_node.cooperation.cooperator import Cooperator
from edge_node.cooperation.policies.base import Arrival
from edge_node.metrics import EdgeMetrics
from edge_node.outcomes import BorrowOutcome, CrumbOutcome, Source
from edge_node.path.ask import Ask, Role
from edge_node.roster import Roster
from edge_node.store.bans import Bans
from edge_node.upstream.origin import Origin
from edge_node.upstream.peers import Peers
from edge_node.upstream.protocol import Answer, Mode, Query
from edge_node.upstream.reply import Reply, UpstreamError

_MOST_LENDERS = 8
_SMALLEST_ALLOWANCE = 1024
_BORROW_OUTCOMES = {
    Answer.ABSENT: BorrowOutcome.ABSENT,
    Answer.REFUSED: BorrowOutcome.REFUSED,
    Answer.TOO_LARGE: BorrowOutcome.REFUSED,
    Answer.FAILED: BorrowOutcome.FAILED,
    Answer.TIMED_OUT: BorrowOutcome.FAILED,
}


@dataclass
class Network:
    """What a search can draw on."""

    chunk_size: int
    hops: int
    roster: Roster
    origins: dict[str, Origin]
    """By prefix."""
    peers: Peers
    cooperator: Cooperator
    crumbs: Breadcrumbs
    bans: Bans
    metrics: EdgeMetrics
    always_locate: bool
    """The policy needs the mapping server's answer, even where the plan names a lender."""
    locate: Callable[[ChunkId], Awaitable[Location | None]] | None = None
    borrowed_from: Counter[str] = field(default_factory=Counter)

    def origin(self, ask: Ask) -> Origin:
        return self.origins[ask.target.origin.prefix]

    async def follow_trail(
        self, chunk: ChunkId, query: Query, target: str, fields: dict[str, str]
    ) -> Reply | Answer:
        """Passes a query down this node's breadcrumb, and erases one that leads nowhere."""
        child = self.crumbs.follow(chunk, query.sender, time.monotonic())
        if child is None:
            self.metrics.breadcrumbs[CrumbOutcome.NO_TRAIL].inc()
            return Answer.ABSENT
        found: Reply | Answer = Answer.ABSENT
        if query.hops > 0 and self.peers.is_up(child):
            found = await self.peers.ask(child, query._replace(mode=Mode.TRAIL), target, fields)
        if isinstance(found, Reply):
            self.metrics.breadcrumbs[CrumbOutcome.HIT].inc()
        elif found in (Answer.REFUSED, Answer.TOO_LARGE):
            self.metrics.breadcrumbs[CrumbOutcome.REFUSED].inc()
        else:
            self.metrics.breadcrumbs[CrumbOutcome.DEAD_END].inc()
            self.crumbs.erase(chunk, child)
        return found


class Search:
    """The steps for one chunk. Each call of `next` goes on from where the last one left off."""

    def __init__(
        self,
        network: Network,
        ask: Ask,
        chunk: ChunkId,
        *,
        size: int | None = None,
        version: str = "",
        sideways: bool = True,
    ) -> None:
        """Without `sideways`, only the parent chain and the origin are asked."""
        self.chunk = chunk
        # A request from a peer never starts another borrow.
        self.borrowing = sideways and ask.role in (Role.VIEWER, Role.PRELOAD)
        self.location: Location | None = None
        self._network, self._ask, self._size = network, ask, size
        self._paying = self._may_divert = self.borrowing
        self._borrowed = self._located = False
        self._planned: str | None = None
        self._ancestors = list(network.roster.ancestors)
        self._query = Query(
            Mode.CACHED, network.roster.name, network.hops, 0, version, network.bans.position
        )
        if asked := ask.query:
            self._may_divert = sideways and ask.role is Role.CHILD and asked.allowance > 0
            self._query = self._query._replace(hops=asked.hops - 1)

    @property
    def arrival(self) -> Arrival:
        return Arrival(self._borrowed, self.location, self._ask.role is Role.PRELOAD)

    async def next(self, fields: dict[str, str]) -> Reply:
        reply = None
        if self.borrowing:
            reply = await self._from_planned_holder(fields) or await self._from_listed(fields)
        if reply is None and self._may_divert and self._network.roster.has_children:
            reply = await self._down_own_trail(fields)
        self.borrowing = False
        reply = reply or await self._from_parents(fields)
        self._may_divert = False
        if reply is None:
            reply = await self._network.origin(self._ask).fetch("GET", self._ask.target.url, fields)
        self._borrowed = self._paying and Source.PEER in (reply.via, reply.source)
        return reply

    def failed(self, reply: Reply) -> None:
        if reply.via is Source.PARENT and self._ancestors:
            self._ancestors.pop(0)

    async def _from_planned_holder(self, fields: dict[str, str]) -> Reply | None:
        network = self._network
        self._planned = network.cooperator.planned_lender(self.chunk)
        if network.always_locate:
            await self._locate()
        # A holder's fetch may pass through a node with children, which must not be waiting for it.
        mode = Mode.CACHED if network.roster.has_children else Mode.HOLDER
        return await self._borrow(self._planned, mode, fields) if self._planned else None

    async def _from_listed(self, fields: dict[str, str]) -> Reply | None:
        if self.borrowing and self._network.cooperator.download.rate:
            await self._locate()
        if self.location is None:
            return None
        lenders = [(name, Mode.CACHED) for name in self.location.holders if name != self._planned]
        for domain in self.location.domains:
            lenders += [(name, Mode.TRAIL) for name in self._network.roster.ways_into(domain)]
        for name, mode in lenders[:_MOST_LENDERS]:
            if self.borrowing and (reply := await self._borrow(name, mode, fields)):
                return reply
        return None

    async def _down_own_trail(self, fields: dict[str, str]) -> Reply | None:
        asked = self._ask.query
        allowance = self._reserve(quietly=True) if asked is None else asked.allowance
        if not allowance:
            return None
        query = self._query._replace(allowance=allowance, sender=(asked or self._query).sender)
        found = await self._network.follow_trail(self.chunk, query, self._ask.target.raw, fields)
        return self._metered(found, allowance if asked is None else 0)

    async def _from_parents(self, fields: dict[str, str]) -> Reply | None:
        network, asked = self._network, self._ask.query
        while self._ancestors and self._query.hops > 0:
            if network.peers.is_up(self._ancestors[0]):
                # The parent may divert the query down a trail only if the borrower can pay.
                reserved = self._reserve(quietly=True) if self._may_divert and not asked else 0
                allowance = asked.allowance if self._may_divert and asked else reserved
                query = self._query._replace(mode=Mode.PARENT, allowance=allowance)
                found = await network.peers.ask(
                    self._ancestors[0], query, self._ask.target.raw, fields
                )
                if reply := self._metered(found, reserved):
                    return reply
                if found is Answer.TIMED_OUT:
                    raise UpstreamError("the origin did not answer in time", silent_origin=True)
            self._ancestors.pop(0)
        return None

    async def _locate(self) -> None:
        if self._network.locate and not self._located:
            self._located = True
            self.location = await self._network.locate(self.chunk)

    async def _borrow(self, lender: str, mode: Mode, fields: dict[str, str]) -> Reply | None:
        network = self._network
        free_by_the_chain = mode is not Mode.TRAIL and lender in network.roster.ancestors
        if free_by_the_chain or not network.peers.is_up(lender):
            return None
        allowance = self._reserve()
        if not allowance:
            self.borrowing = False
            return None
        query = self._query._replace(mode=mode, allowance=allowance)
        found = await network.peers.ask(lender, query, self._ask.target.raw, fields)
        outcome = BorrowOutcome.HIT if isinstance(found, Reply) else _BORROW_OUTCOMES[found]
        network.metrics.borrows[outcome].inc()
        if found is Answer.TOO_LARGE:
            network.cooperator.download.refused += network.chunk_size
            network.metrics.iccb_refusals["down"].inc()
        # One deadline is all that a viewer can afford to lose.
        if found in (Answer.FAILED, Answer.TIMED_OUT, Answer.TOO_LARGE):
            self.borrowing = self._may_divert = False
        return self._metered(found, allowance)

    def _reserve(self, *, quietly: bool = False) -> int:
        """Sets download tokens aside, and says how many. `quietly`: no copy is known to exist."""
        network, now = self._network, time.monotonic()
        bucket = network.cooperator.download
        size = self._size or (self.location and min(self.location.size, network.chunk_size))
        if not size:
            # The object may be small, so offer what there is and let the lender judge.
            available = int(bucket.available(now))
            size = network.chunk_size
            size = min(size, available) if available >= _SMALLEST_ALLOWANCE else size
        if quietly and bucket.available(now) < size:
            return 0
        if not bucket.reserve(size, now):
            network.metrics.iccb_refusals["down"].inc()
            return 0
        return size

    def _metered(self, found: Reply | Answer, reserved: int) -> Reply | None:
        """Charges what a borrowed reply turns out to carry, and returns the other tokens."""
        network = self._network

        def settle(received: int) -> None:
            received = min(received, reserved)
            network.cooperator.download.settle(reserved, received, time.monotonic())
            network.metrics.iccb["down"].inc(received)
            if reply and received:
                network.borrowed_from[reply.lender] += received

        reply = found if isinstance(found, Reply) else None
        if reply and reserved and Source.PEER in (reply.via, reply.source):
            reply.on_close = settle
        elif reserved:
            settle(0)
        return reply
