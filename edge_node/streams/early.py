"""Borrows the segment that a viewer is expected to ask for next."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from coopcache.ids import chunk_count, chunk_id
from edge_node.http.ranges import RangeSpec
from edge_node.http.request import Refusal, Request
from edge_node.outcomes import EarlyOutcome
from edge_node.path.answer import Cache
from edge_node.path.fetch.errand import Errand
from edge_node.path.first_request import Unshared
from edge_node.path.request import CacheRequest, Role, forwardable
from edge_node.path.resolve import Resolved
from edge_node.routes import Routes, Target
from edge_node.streams.compression import Text
from edge_node.streams.guesses import PATIENCE, Guess, Guesses
from edge_node.streams.hints import hinted
from edge_node.streams.order import Base, Order, Segment
from edge_node.streams.study import Study
from edge_node.upstream.reply import UpstreamError

_MOST_AT_ONCE = 64
_LOOK_EVERY = 0.02


class EarlyBorrows:
    def __init__(self, name: str, cache: Cache, routes: Routes) -> None:
        self._via, self._cache, self._routes = f"1.1 {name}", cache, routes
        self._network, self._size = cache.network, cache.chunk_size
        self._order, self._guesses = Order(routes), Guesses()
        self._study = Study(self._order, cache.network.tasks)
        self._under_way = 0

    def reader(self, request: Request, target: Target) -> Callable[[Text], None] | None:
        """What to call if the reply proves to be a playlist. None if nothing could come of it."""
        if not self._can_borrow():
            return None
        return partial(self._study.add, base=Base(target, request.headers.get("host", "")))

    def served(self, request: Request, key: str, start: int) -> None:
        """A viewer has had the bytes of `key` from `start` on. Every hit comes through here."""
        if not self._can_borrow():
            return
        self._guesses.asked((key, start))
        segment = self._order.after((key, start))
        if hint := hinted(request.target, request.headers):
            segment = self._order.segment(self._base(request), *hint) or segment
        if segment is None or self._is_stored(segment):
            return
        self._guesses.expire(now := time.monotonic())
        guess = self._guesses.make(segment, now)
        if guess and self._guesses.is_trusted(segment) and self._under_way < _MOST_AT_ONCE:
            self._under_way += 1
            self._network.tasks.spawn(self._act_on(guess, request))

    async def _act_on(self, guess: Guess, last: Request) -> None:
        try:
            with suppress(TimeoutError, Refusal, UpstreamError):
                async with asyncio.timeout(PATIENCE):
                    while guess.came_true is None and not self._has_room():
                        await asyncio.sleep(_LOOK_EVERY)
                    if guess.came_true is None:
                        await self._borrow_and_hold(self._request(guess.segment, last))
        finally:
            self._under_way -= 1

    async def _borrow_and_hold(self, request: CacheRequest) -> None:
        with self._cache.errand(request) as errand:
            try:
                if await self._begin(errand, request):
                    await errand.is_needed()
            finally:
                if errand.early_loans:
                    outcome = EarlyOutcome.USED if errand.claimant else EarlyOutcome.WASTED
                    self._network.metrics.early_borrows[outcome].inc()

    async def _begin(self, errand: Errand, request: CacheRequest) -> bool:
        """Whether anything is on its way."""
        resolver, downloads = self._cache.resolver, self._cache.downloads
        found = await resolver.resolve(errand)
        if isinstance(found, Unshared):
            found.reply.close()
        if not isinstance(found, Resolved):
            return False
        record, span = found.record, resolver.first_run(request, found.record)
        stop = chunk_count(min(span.end, record.length or 0), self._size)
        if record.is_joinable and not downloads.joined(errand, record):
            chunks = range(span.start // self._size, stop)[: downloads.window()]
            if gaps := [index for index in chunks if not downloads.is_covered(record, index)]:
                downloads.start(errand, record, range(gaps[0], stop), gaps[0])
        return bool(downloads.joined(errand, record))

    def _request(self, segment: Segment, last: Request) -> CacheRequest:
        """With the viewer's fields, on which the variant may depend."""
        ranges = [] if segment.stop is None else [RangeSpec(segment.start, segment.stop - 1)]
        target = self._routes.resolve(segment.key)
        return CacheRequest(Role.EARLY, target, forwardable(last, self._via), ranges)

    def _base(self, request: Request) -> Base:
        host = request.headers.get("host", "")
        return Base(self._routes.resolve(request.target, host), host)

    def _can_borrow(self) -> bool:
        return self._network.roster.has_peers and self._network.cooperator.download.rate > 0

    def _is_stored(self, segment: Segment) -> bool:
        """A quick guess, which spares most hits a task."""
        last = (segment.stop or 1) - 1
        return chunk_id(segment.key, last // self._size) in self._cache.store.index

    def _has_room(self) -> bool:
        """Viewers come first, on the link and in memory."""
        memory = self._cache.downloads.memory
        return not self._network.links.loans.on_loan and memory.spare > memory.budget // 4
