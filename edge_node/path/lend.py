"""Lends a peer as much of a run as is here, and as both buckets can pay for."""

import asyncio
import time

from coopcache.ids import ChunkId, chunk_count
from edge_node.catalog.describe import conditions_for
from edge_node.http.ranges import RangeSpec, Span
from edge_node.http.selection import select, takes_ranges, whole_fields
from edge_node.outcomes import CrumbOutcome, Interruption
from edge_node.path.answer import Cache
from edge_node.path.deliver.output import Output, Verdict
from edge_node.path.deliver.relay import relay
from edge_node.path.fetch.errand import Errand
from edge_node.path.fetch.sources import note_trail
from edge_node.path.first_request import Unshared, is_fresh
from edge_node.path.request import CacheRequest
from edge_node.path.resolve import Resolved
from edge_node.store.record import Record
from edge_node.upstream.protocol import Answer, Mode, Query
from edge_node.upstream.reply import Reply, UpstreamError


class Lender:
    def __init__(self, cache: Cache) -> None:
        self._cache, self._network, self._size = cache, cache.network, cache.chunk_size
        self._upload = cache.network.cooperator.upload

    async def lend(self, request: CacheRequest, query: Query, output: Output) -> Answer:
        """Sends nothing unless the answer is CONTENT."""
        cache = self._cache
        index = cache.resolver.first_run(request, None).start // self._size
        try:
            with cache.errand(request) as errand:
                if record := await self._at_hand(errand, query, index):
                    return await self._pay_and_send(errand, query, record, output)
                chunk = cache.catalog.guess(errand.subject).chunk(index)
                if self._is_to_fetch(query, chunk):
                    return await self._fetch_and_send(errand, query, index, output)
                if query.mode is Mode.TRAIL and self._network.roster.has_children:
                    return await self._pass_down(request, query, chunk, output)
        except UpstreamError:
            if output.started:
                raise
        return Answer.ABSENT

    async def _at_hand(self, errand: Errand, query: Query, index: int) -> Record | None:
        """Never waits long: two edges that each expect the chunk from the other must both go on."""
        cache, request = self._cache, errand.request
        record = await cache.catalog.find(errand.subject)
        if record is None and (first := cache.resolver.first_requests.under_way(errand)):
            if first.errand.borrowing and request.must_not_wait_for_loans:
                return None
            patience = None if query.follows else self._network.limits.peer_timeout / 2
            await asyncio.wait([first.task], timeout=patience)
            record = errand.subject.state.select(request.fields)
        if record is None or not self._suits(request, query, record):
            return None
        index = index if record.is_joinable else 0
        there = await cache.store.open(record, index) or self._is_arriving(request, record, index)
        return record if there else None

    def _is_arriving(self, request: CacheRequest, record: Record, index: int) -> bool:
        run = self._cache.downloads.reaching(record, index)
        return run is not None and run.may_serve(request, index)

    def _is_to_fetch(self, query: Query, chunk: ChunkId) -> bool:
        """The plan puts the chunk here. Fetches for peers leave scarce memory to viewers."""
        planned = query.mode is Mode.HOLDER and chunk in self._network.cooperator.plan.keep
        return planned and not self._cache.downloads.memory.is_tight

    def _suits(self, request: CacheRequest, query: Query, record: Record) -> bool:
        if query.version:
            return record.version == query.version
        if not (query.runs or record.is_joinable or record.fits_one_chunk(self._size)):
            return False
        # A stale copy is worth lending if a 304 is likely to make it good.
        return is_fresh(request, record, request.wishes) or (
            bool(conditions_for(record, request.target)) and not record.freshness.manifest
        )

    async def _fetch_and_send(
        self, errand: Errand, query: Query, index: int, output: Output
    ) -> Answer:
        request, resolver = errand.request, self._cache.resolver
        if not self._can_pay(min(query.allowance, self._size)):
            return Answer.REFUSED
        record = await resolver.usable(errand)
        if not record or not (
            record.version == query.version or is_fresh(request, record, request.wishes)
        ):
            span = Span(index * self._size, (index + 1) * self._size)
            found = await resolver.from_upstream(errand, record, span, request.wishes)
            if isinstance(found, Unshared):
                found.reply.close()
            record = found.record if isinstance(found, Resolved) else None
        if record is None or not self._suits(request, query, record):
            return Answer.ABSENT
        return await self._pay_and_send(errand, query, record, output)

    async def _pay_and_send(
        self, errand: Errand, query: Query, record: Record, output: Output
    ) -> Answer:
        status, fields, length = record.status, record.fields, record.length
        # What has no validator or no length cannot be joined to other bytes, so it goes whole.
        ranges = errand.request.ranges if record.is_joinable else []
        selection = select({}, ranges, status, fields, length)
        if length is None:
            return await self._send_growing(errand, query, record, output)
        if len(selection.pieces) != 1:
            return Answer.ABSENT
        [asked] = selection.pieces
        assert isinstance(asked, Span)
        whole_only = not (record.spliceable and takes_ranges(status, fields))
        if whole_only and length > self._size and not self._has_all(query, record):
            return Answer.ABSENT
        span = asked if whole_only else self._lendable(errand.request, query, record, asked)
        size = span.end - span.start
        if span != asked:
            selection = select({}, [RangeSpec(span.start, span.end - 1)], status, fields, length)
        if size > query.allowance:
            return Answer.TOO_LARGE
        if (query.guess and size > self._upload.spare(time.monotonic())) or not self._reserve(size):
            return Answer.REFUSED
        try:
            reader = self._cache.sender.reader(errand, record)
            reader.may_fetch = query.mode is Mode.HOLDER
            if isinstance(await reader.seek(*span), Interruption):
                return Answer.ABSENT
            verdict = Verdict(source=reader.source_at(span.start), age=time.time() - record.born)
            output.start(selection.status, selection.fields, selection.length, verdict)
            if await reader.send(output, span):
                raise UpstreamError("a chunk failed while it was lent")
            output.finish()
            return Answer.CONTENT
        finally:
            self._upload.settle(size, output.sent, time.monotonic())
            self._network.metrics.iccb["up"].inc(output.sent)

    def _has_all(self, query: Query, record: Record) -> bool:
        length, is_at_hand = record.length or 0, self._cache.downloads.is_at_hand
        fits = query.runs and length <= query.allowance
        return fits and all(is_at_hand(record, i) for i in range(chunk_count(length, self._size)))

    async def _send_growing(
        self, errand: Errand, query: Query, record: Record, output: Output
    ) -> Answer:
        """Pays as it goes. If the tokens run out, the borrower takes over."""
        reader, upload = self._cache.sender.reader(errand, record), self._upload
        reader.may_fetch = False
        if isinstance(ready := await reader.ready(0), Interruption):
            return Answer.ABSENT
        if ready >= query.allowance:
            return Answer.TOO_LARGE
        # Its size is unknown, so nobody can tell that spare tokens would cover a guess.
        if query.guess or not self._can_pay(min(query.allowance, self._size)):
            return Answer.REFUSED
        verdict = Verdict(age=time.time() - record.born)
        output.start(record.status, whole_fields(record.status, record.fields), None, verdict)
        while record.length is None or output.sent < record.length:
            before, ready = output.sent, await reader.ready(output.sent)
            if isinstance(ready, Interruption) or before + ready > query.allowance:
                raise UpstreamError("a growing object cannot be lent any further")
            if not self._reserve(ready):
                raise UpstreamError("the tokens ran out while a growing object was lent")
            try:
                await reader.send(output, Span(before, before + ready))
            finally:
                upload.settle(ready, output.sent - before, time.monotonic())
                self._network.metrics.iccb["up"].inc(output.sent - before)
        output.finish()
        return Answer.CONTENT

    def _lendable(self, request: CacheRequest, query: Query, record: Record, asked: Span) -> Span:
        """The span's first chunk, and as many after it as are here and can be paid for."""
        size, store = self._size, self._cache.store
        most = min(query.allowance, self._upload.available(time.monotonic()))
        end = min((asked.start // size + 1) * size, asked.end)
        while end < asked.end and (further := min(end + size, asked.end)) - asked.start <= most:
            index = end // size
            here = store.holds(record, index) or self._is_arriving(request, record, index)
            if not (here or self._is_to_fetch(query, record.chunk(index))):
                break
            end = further
        return Span(asked.start, end)

    async def _pass_down(
        self, request: CacheRequest, query: Query, chunk: ChunkId, output: Output
    ) -> Answer:
        network = self._network
        child = network.crumbs.follow(chunk, query.sender, time.monotonic())
        if child is None:
            network.metrics.breadcrumbs[CrumbOutcome.NO_TRAIL].inc()
            return Answer.ABSENT
        found: Reply | Answer = Answer.ABSENT
        if query.hops > 1 and network.peers.is_up(child):
            onward = query._replace(hops=query.hops - 1)
            found = await network.peers.ask(child, onward, request.target.raw, request.fields)
        note_trail(network, chunk, child, found)
        if not isinstance(found, Reply):
            return found
        await relay(found, output, Verdict())
        return Answer.CONTENT

    def _can_pay(self, size: int) -> bool:
        if granted := self._reserve(size):
            self._upload.settle(size, 0, time.monotonic())
        return granted

    def _reserve(self, size: int) -> bool:
        granted = self._upload.reserve(size, time.monotonic())
        self._network.metrics.iccb_refusals["up"].inc(not granted)
        return granted
