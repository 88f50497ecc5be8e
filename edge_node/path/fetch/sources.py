"""One fetcher for each kind of source. Each makes one request, and says what came of it."""

import time
from typing import NamedTuple, Protocol

from coopcache.ids import ChunkId
from edge_node.outcomes import BorrowOutcome, CrumbOutcome, Source
from edge_node.path.fetch.loan import Loan
from edge_node.path.fetch.network import Network
from edge_node.path.fetch.setback import Cause, Setback
from edge_node.path.plan.source_order import Leg, Way
from edge_node.path.request import CacheRequest, Role
from edge_node.upstream.protocol import Answer, Mode, Query
from edge_node.upstream.reply import Reply, UpstreamError

# What a takeover throws away is the frame that has not arrived whole.
_FRAME_SECONDS = 0.05
_DECLINED = {
    Answer.ABSENT: (BorrowOutcome.ABSENT, Cause.ABSENT),
    Answer.REFUSED: (BorrowOutcome.REFUSED, Cause.UNPAID),
    Answer.TOO_LARGE: (BorrowOutcome.REFUSED, Cause.UNPAID),
    Answer.FAILED: (BorrowOutcome.FAILED, Cause.BROKEN),
    Answer.TIMED_OUT: (BorrowOutcome.FAILED, Cause.BROKEN),
    Answer.LATE: (BorrowOutcome.BEHIND, Cause.BEHIND),
}


class Call(NamedTuple):
    """One request for one leg."""

    request: CacheRequest
    leg: Leg
    fields: dict[str, str]
    chunk: ChunkId
    """The leg's first."""
    version: str
    """Empty for an object that is new here."""
    whole: int
    """For a new object that may have to be borrowed whole, its likely length."""
    may_borrow: bool
    deadline: float
    """When a loan must have arrived."""
    early_loans: list[Loan]
    """Gains the loan, if the request is a guess."""


class Fetcher(Protocol):
    async def open(self, call: Call) -> Reply | Setback: ...


def fetcher_for(leg: Leg, network: Network) -> Fetcher:
    if leg.is_loan:
        return LenderFetcher(network)
    return ParentFetcher(network) if leg.way is Way.PARENT else OriginFetcher(network)


class OriginFetcher:
    def __init__(self, network: Network) -> None:
        self._network = network

    async def open(self, call: Call) -> Reply | Setback:
        target = call.request.target
        try:
            reply = await self._network.origin(target).fetch(
                "GET", target.url, call.fields, on_interim=call.request.on_interim
            )
        except UpstreamError as error:
            return Setback(Cause.BROKEN, error.with_traceback(None))
        link = self._network.origin_link(target)
        # An origin may hold a reply back on purpose, as it does a live playlist.
        longest = 2 * link.round_trip.smoothed + 0.05 if link.round_trip.measured else 1.0
        link.answered(min(reply.head_seconds, longest), time.monotonic())
        reply.measure(link)
        return reply


class ParentFetcher:
    def __init__(self, network: Network) -> None:
        self._network = network

    async def open(self, call: Call) -> Reply | Setback:
        network, request, leg = self._network, call.request, call.leg
        # The parent may divert the first chunk down a trail, but only if the borrower can pay.
        loan, allowance = Loan(network, leg.node), 0
        if call.may_borrow and request.query:
            allowance = request.query.allowance
        elif call.may_borrow:
            wanted = min(leg.end - leg.start, network.chunk_size)
            allowance = loan.reserve(wanted if call.version else 0, wanted)
        query = _query(network, call, Mode.PARENT, allowance)
        with loan:
            found = await network.peers.ask(leg.node, query, request.target.raw, call.fields)
            if isinstance(found, Reply) and found.source is Source.PEER:
                loan.charge_for(found)
        if found is Answer.TIMED_OUT:
            silent = UpstreamError("the origin did not answer in time", silent_origin=True)
            return Setback(Cause.BROKEN, silent)
        return found if isinstance(found, Reply) else Setback(Cause.BROKEN)


class LenderFetcher:
    def __init__(self, network: Network) -> None:
        self._network = network

    async def open(self, call: Call) -> Reply | Setback:
        network, request, leg = self._network, call.request, call.leg
        loan, link = Loan(network, leg.node), network.links.edges[leg.node]
        if request.query:
            allowance = request.query.allowance  # The child pays.
        elif not (allowance := loan.reserve(leg.size, self._most(call))):
            return Setback(Cause.UNPAID)
        upstream, lent_runs = network.upstream_pace(request.target), link.lends_runs
        pace = link.pace(now := time.monotonic())
        frame = int(pace.rate * _FRAME_SECONDS)
        query = _query(network, call, self._mode(call), allowance)._replace(
            frame=frame, follows=leg.way is Way.FETCHING
        )
        # However little time is left, the lender gets a fair chance to answer.
        patience = max(call.deadline - upstream.seconds_for(leg.size), now + pace.fair_wait)
        if request.role is Role.EARLY:
            query = query._replace(guess=True)
            # A viewer may begin to wait for this head at any moment.
            patience = now + max(network.limits.borrow_delay, pace.fair_wait)
        with loan:
            found = await network.peers.ask(
                leg.node, query, request.target.raw, call.fields, patience
            )
            if isinstance(found, Reply):
                loan.charge_for(found)
                loan.take_over_if_behind(found, call.deadline, upstream)
                if request.role is Role.EARLY:
                    call.early_loans.append(loan)
        if leg.way is Way.OWN_TRAIL:
            note_trail(network, call.chunk, leg.node, found)
        elif isinstance(found, Reply):
            network.metrics.borrows[BorrowOutcome.HIT].inc()
        elif lent_runs and not link.lends_runs and not self._is_one_chunk(call):
            return Setback(Cause.OLD_LENDER)
        else:
            network.metrics.borrows[_DECLINED[found][0]].inc()
            if found is Answer.TOO_LARGE:
                network.cooperator.download.refused += network.chunk_size
                network.metrics.iccb_refusals["down"].inc()
        return found if isinstance(found, Reply) else Setback(_DECLINED[found][1])

    def _mode(self, call: Call) -> Mode:
        leg = call.leg
        if leg.way in (Way.DOMAIN, Way.OWN_TRAIL):
            return Mode.TRAIL
        if call.request.role is Role.EARLY:
            return Mode.CACHED  # Nor may a lender go to the origin on a guess.
        # A holder's fetch may pass through a node with children, which must not be waiting for it.
        fetches = leg.way is Way.PLANNED and not self._network.roster.has_children
        return Mode.HOLDER if fetches else Mode.CACHED

    def _most(self, call: Call) -> int:
        """A listed size is known. For a planned chunk of a new object, the lender must judge."""
        leg = call.leg
        if call.whole:
            return max(2 * call.whole, leg.size)
        return leg.end - leg.start if leg.way is not Way.LISTED and not call.version else leg.size

    def _is_one_chunk(self, call: Call) -> bool:
        size = self._network.chunk_size
        return call.leg.start % size == 0 and call.leg.end - call.leg.start <= size


def note_trail(network: Network, chunk: ChunkId, child: str, found: Reply | Answer) -> None:
    """Counts a query that went down this node's breadcrumb, and erases one that led nowhere."""
    outcome = CrumbOutcome.DEAD_END
    if isinstance(found, Reply):
        outcome = CrumbOutcome.HIT
    elif found in (Answer.REFUSED, Answer.TOO_LARGE, Answer.LATE):
        outcome = CrumbOutcome.REFUSED
    else:
        network.crumbs.erase(chunk, child)
    network.metrics.breadcrumbs[outcome].inc()


def _query(network: Network, call: Call, mode: Mode, allowance: int) -> Query:
    asked, sender = call.request.query, network.roster.name
    if asked and call.request.role is Role.CHILD and call.leg.way is Way.OWN_TRAIL:
        sender = asked.sender
    hops = asked.hops - 1 if asked else network.limits.hops
    return Query(mode, sender, hops, allowance, call.version, network.bans.position)
