"""What one try at a request has learnt, and the door through which it plans and asks."""

import asyncio
import time
from dataclasses import replace
from itertools import takewhile

from coopcache.ids import ChunkId, chunk_count
from edge_node.catalog.describe import describe
from edge_node.catalog.key_state import Subject
from edge_node.cooperation.policies.base import Arrival
from edge_node.http.ranges import ENDLESS, Span, range_field
from edge_node.outcomes import CrumbOutcome, NotBorrowed, Source
from edge_node.path.fetch.leads import Leads
from edge_node.path.fetch.loan import Loan
from edge_node.path.fetch.lookups import Lookups
from edge_node.path.fetch.network import Network
from edge_node.path.fetch.setback import Cause, Setback
from edge_node.path.fetch.sources import Call, fetcher_for
from edge_node.path.fetch.unborrowed import count_unborrowed
from edge_node.path.plan.allowance import Allowance
from edge_node.path.plan.source_order import Budget, Leg, Piece, Way, choose_sources
from edge_node.path.request import CacheRequest, Role
from edge_node.store.record import Guess, Record
from edge_node.upstream.growing import as_whole
from edge_node.upstream.reply import Reply

# How many chunks beyond those being fetched are looked up, so that the answers come in time.
_HORIZON = 8
# The loan of a growing object has no end. Any other is at most this many chunks.
_MOST_RULED_OUT = 256
# Nobody waits for a preload or a guess, so they can borrow slowly.
_UNHURRIED, _UNHURRIED_DELAY = (Role.PRELOAD, Role.EARLY), 60.0


class Errand:
    def __init__(
        self, request: CacheRequest, subject: Subject, network: Network, *, may_borrow: bool = True
    ) -> None:
        self.request, self.subject = request, subject
        self.finished = False
        # A request from a peer never starts another borrow.
        self.may_borrow = may_borrow and (
            request.role is not Role.BORROWER and (not request.query or request.query.allowance > 0)
        )
        self.borrowing = self.may_borrow and request.role is not Role.CHILD
        """It may be waiting for a peer, so a peer must not wait for it."""
        self.ranged = not subject.state.ranges_mislead
        """False once the object has to be asked for whole."""
        self.position = -1
        """How far the reply has come."""
        self.keeps_up = True
        """The viewer has lately taken bytes as fast as they came."""
        self.leads = Leads(network, Lookups(network, counts=request.role is not Role.EARLY))
        self.claimant: Errand | None = None
        """The request that has made this guess its own."""
        self.early_loans: list[Loan] = []
        self._decided = asyncio.Event() if request.role is Role.EARLY else None
        delay = _UNHURRIED_DELAY if request.role in _UNHURRIED else network.limits.borrow_delay
        self.allowance = Allowance(delay, time.monotonic())
        self._network, self._size = network, network.chunk_size
        hops_left = not request.query or request.query.hops > 1
        self._parents = list(network.roster.ancestors) if hops_left else []
        self._reasons: dict[int, NotBorrowed] = {}
        self._chunk_by_chunk = False
        self._deadline = 0.0
        self._paid_for = (request.ranges[0].first or 0) // self._size if request.ranges else 0

    def finish(self) -> None:
        self.finished = True
        if self._decided:
            self._decided.set()

    def awaited_by(self, other: "Errand") -> None:
        """A guess becomes the first real request that waits for it, with that one's deadline."""
        is_real = other.request.role not in (Role.EARLY, Role.BORROWER)
        if self._decided and self.request.role is Role.EARLY and is_real:
            self.claimant, self.allowance = other, other.allowance
            # The origin may want the parameters that are left out of the key.
            self.request = replace(self.request, role=Role.VIEWER, target=other.request.target)
            self.subject = self.subject._replace(target=other.request.target)
            self._decided.set()
            self._hurry_early_loans()

    async def is_needed(self) -> bool:
        """For a guess, waits until it is claimed or given up."""
        if self._decided:
            await self._decided.wait()
        return self.request.role is not Role.EARLY

    async def plan(self, of: Record | Guess, span: Span, window: int) -> list[Leg]:
        """The legs that bring the span, or its beginning. `window` chunks may be borrowed.

        A guess gets loans alone, and so perhaps nothing.
        """
        was_a_guess = self.request.role is Role.EARLY
        legs = await self._plan(of, span, window)
        if self.request.role is Role.EARLY:
            return list(takewhile(lambda leg: leg.is_loan, legs))
        if was_a_guess and self.claimant and not legs[0].is_loan:
            # It is a real miss after all, of which the mapping server must hear.
            self.leads.lookups = self.claimant.leads.lookups
            return await self._plan(of, span, window)
        return legs

    async def _plan(self, of: Record | Guess, span: Span, window: int) -> list[Leg]:
        network, size, first = self._network, self._size, span.start // self._size
        end = min(span.end, (first + 1) * size) if self._chunk_by_chunk else span.end
        if not (self.ranged and self.may_borrow and window):
            pieces = [Piece(span.start, end, 0)]
            legs = choose_sources(pieces, end, Budget(0, 0), network, self._parents).legs
            self.borrowing = False
            return legs
        likely_end = max(chunk_count(min(end, of.length or 0), size), first + 1)
        indexes = range(first, min(likely_end, first + window + _HORIZON))
        if self.request.query:
            # A child's allowance is for the first chunk that it asked for.
            indexes, self.may_borrow = indexes[:1], first == self._paid_for
        else:
            least = min(end - span.start, of.length or 0, size)
            slack = min(self.allowance.slack(time.monotonic()), network.limits.borrow_delay)
            await self.leads.gather(of, indexes, window, least, slack)
        pieces = self.leads.pieces(of, Span(span.start, end), indexes, self._tokens())
        if network.roster.has_children and self.may_borrow and self._tokens():
            for at, index in enumerate(indexes[: min(window, len(pieces))]):
                pieces[at] = pieces[at]._replace(trail=self._trail(of.chunk(index)))
        budget = self._budget(pieces[:window], window)
        legs, reasons = choose_sources(pieces, end, budget, network, self._parents)
        for start, reason in reasons.items():
            # A lender that fell behind is ruled out, but it has not declined.
            if self._reasons.get(start // size) is not NotBorrowed.TOO_SLOW:
                self._reasons[start // size] = reason
        self._deadline = time.monotonic() + budget.seconds
        self.borrowing = not self.request.query and any(leg.is_loan for leg in legs)
        return legs

    async def open(self, of: Record | Guess, leg: Leg, fields: dict[str, str]) -> Reply | Setback:
        """Asks for a leg. A whole object is asked for as a plain client would, with no Range."""
        known = of.length if isinstance(of, Record) else None
        whole = leg.start == 0 and leg.end >= (ENDLESS if known is None else known)
        asked = Span(leg.start, leg.end) if self.ranged and not whole else None
        if asked:
            fields = fields | {"range": range_field(asked)}
        chunk = of.chunk(leg.start // self._size)
        unsure = isinstance(of, Guess) and (of.comes_whole or leg.way is Way.FETCHING)
        likely = max(of.length or 0, 1) if unsure else 0
        call = Call(
            self.request,
            leg,
            fields,
            chunk,
            of.version,
            likely,
            self.may_borrow,
            self._deadline,
            self.early_loans,
        )
        found = await fetcher_for(leg, self._network).open(call)
        if isinstance(found, Reply):
            found.answers(asked)
            if self.claimant and call.request.role is Role.EARLY:
                self._hurry_early_loans()
            if leg.is_loan:
                self.leads.lent_by(leg.node)
            elif leg.way is Way.ORIGIN and isinstance(of, Guess):
                joined = as_whole(found, self._fetch_rest)
                if joined is not found and isinstance(describe(self.subject, joined), Record):
                    return joined
        return found

    def learn(self, leg: Leg, setback: Setback) -> None:
        """`leg` is what was left undone."""
        cause, first = setback.cause, leg.start // self._size
        if cause in (Cause.OLD_LENDER, Cause.OUTDONE):
            return
        if leg.is_loan:
            last = first + 1 if cause is Cause.ABSENT else chunk_count(leg.end, self._size)
            indexes = range(first, max(last, first + 1))[:_MOST_RULED_OUT]
            self.leads.rule_out(leg.node, indexes)
            if cause is Cause.BEHIND:
                self._reasons |= dict.fromkeys(indexes, NotBorrowed.TOO_SLOW)
        elif cause is Cause.UNFRAMED and not self._chunk_by_chunk:
            self._chunk_by_chunk = True
        elif cause in (Cause.UNFRAMED, Cause.MISPLACED) and self.ranged:
            self.ranged = False
        elif leg.way is Way.PARENT and leg.node in self._parents:
            self._parents.remove(leg.node)

    def peers_hold_what_follows(self, record: Record, indexes: range, leg: Leg) -> bool:
        """Keeps the lookups ahead of an upstream request, and says if that should now end."""
        if self.request.query or not (self.may_borrow and record.length and self._network.mapping):
            return False
        ahead, start = indexes[:_HORIZON], indexes[0] * self._size
        if not self.leads.lookups.was_asked(record.chunk(ahead[-1])):
            self.leads.look_up(record, indexes[: 2 * _HORIZON])
        # The bytes in flight are lost, so the loan must be a good deal longer than they are.
        far_to_go = leg.start < start <= leg.end - _HORIZON * self._size
        divisible = self.ranged and record.spliceable and not record.whole_only
        if indexes[0] in self._reasons or not (far_to_go and divisible):
            return False
        pieces = self.leads.pieces(record, Span(start, ENDLESS), ahead, self._tokens())
        budget = self._budget(pieces, _HORIZON)
        legs = choose_sources(pieces, pieces[-1].end, budget, self._network, self._parents).legs
        return budget.can_pause and sum(leg.size for leg in legs) >= _HORIZON // 2 * self._size

    async def arrival(self, record: Record, index: int, sources: dict[Source, int]) -> Arrival:
        """Closes the account of a complete chunk. `sources` are its bytes by where they were."""
        chunk, paying = record.chunk(index), not self.request.query
        location = await self.leads.lookups.last_word(chunk)
        planned, reason = self.leads.planned.pop(chunk, None), self._reasons.pop(index, None)
        if paying and self.may_borrow:
            fetched = sum(size for source, size in sources.items() if source is not Source.PEER)
            count_unborrowed(self._network, fetched, reason, location, bool(planned))
        required = self.request.role is Role.PRELOAD
        return Arrival(paying and Source.PEER in sources, location, required)

    async def _fetch_rest(self, span: Span) -> Reply:
        target = self.request.target
        ranged = self.request.shared_fields() | {"range": range_field(span)}
        return await self._network.origin(target).fetch("GET", target.url, ranged)

    def _hurry_early_loans(self) -> None:
        for loan in self.early_loans:
            loan.hurry(self.allowance, self._network.upstream_pace(self.request.target))

    def _tokens(self) -> float:
        if query := self.request.query:
            return query.allowance
        bucket, now = self._network.cooperator.download, time.monotonic()
        return bucket.spare(now) if self.request.role is Role.EARLY else bucket.available(now)

    def _budget(self, pieces: list[Piece], window: int) -> Budget:
        now, upstream = time.monotonic(), self._network.upstream_pace(self.request.target)
        start = pieces[0].start
        between = start - self.position if 0 <= self.position < start else 0
        size = between + sum(piece.size for piece in pieces)
        seconds = self.allowance.seconds_for(size, upstream, now)
        can_pause = self.allowance.slack(now) > upstream.round_trip
        return Budget(self._tokens(), seconds, window, can_pause)

    def _trail(self, chunk: ChunkId) -> str | None:
        network, query = self._network, self.request.query
        sender = query.sender if query else network.roster.name
        child = network.crumbs.follow(chunk, sender, time.monotonic())
        if child is None:
            network.metrics.breadcrumbs[CrumbOutcome.NO_TRAIL].inc()
        return child if not query or query.hops > 1 else None
