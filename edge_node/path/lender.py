"""Lends one chunk to a peer, if it is here and both buckets can pay."""

import asyncio
import time
from contextlib import suppress

from edge_node.http.ranges import Span
from edge_node.http.selection import select
from edge_node.path.ask import Ask, Changed, Declined
from edge_node.path.cache import Cache
from edge_node.path.describe import conditions_for
from edge_node.path.opener import Opened, Unshared, is_fresh
from edge_node.path.output import Output, Verdict
from edge_node.path.relay import relay
from edge_node.store.record import Record
from edge_node.upstream.protocol import Answer, Mode, Query
from edge_node.upstream.reply import Reply, UpstreamError


class Lender:
    def __init__(self, cache: Cache, patience: float) -> None:
        """`patience` is how long to wait for a chunk that is about to arrive."""
        self._cache, self._network = cache, cache.network
        self._upload = cache.network.cooperator.upload
        self._patience = patience

    async def lend(self, ask: Ask, query: Query, output: Output) -> Answer:
        """Sends nothing unless the answer is CONTENT."""
        cache = self._cache
        index = cache.first_index(ask, None)
        try:
            if found := await self._at_hand(ask, query, index):
                return await self._pay_and_send(ask, query, index, output, found)
            chunk = cache.catalog.likely_chunk(ask, index)
            planned = query.mode is Mode.HOLDER and chunk in self._network.cooperator.plan.keep
            # A fetch for a peer cannot queue for memory, so it begins only while there is plenty.
            if planned and not cache.filler.memory.is_tight:
                return await self._pay_and_send(ask, query, index, output, None)
            if query.mode is not Mode.TRAIL or not self._network.roster.has_children:
                return Answer.ABSENT
            onward = query._replace(hops=query.hops - 1)
            reply = await self._network.follow_trail(chunk, onward, ask.target.raw, ask.fields)
            if not isinstance(reply, Reply):
                return reply
            await relay(reply, output, Verdict())
            return Answer.CONTENT
        except (Changed, Declined, UpstreamError):
            if output.started:
                raise UpstreamError("the chunk failed while it was lent") from None
            return Answer.ABSENT
        finally:
            cache.finish(ask)

    async def _at_hand(self, ask: Ask, query: Query, index: int) -> Opened | None:
        """Never waits long: two edges that each expect the chunk from the other must both go on."""
        cache = self._cache
        record = await cache.catalog.find(ask)
        if record is None and (opening := cache.opener.under_way(ask)):
            if opening.search.borrowing:
                return None
            await asyncio.wait([opening.task], timeout=self._patience)
            record = ask.resource.select(ask.fields)
        if record is None or not self._suits(ask, query, record):
            return None
        if await cache.store.open(record, index):
            return Opened(record)
        fill = cache.filler.fills.get((record, index))
        if fill is None or fill.borrowing:
            return None
        if not fill.complete:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._patience):
                    await fill.reach(fill.size)
        return Opened(record, fill) if fill.complete else None

    def _suits(self, ask: Ask, query: Query, record: Record) -> bool:
        if query.version:
            return record.version == query.version
        joinable = record.spliceable and record.length is not None
        if not (joinable or record.fits_one_chunk(self._cache.chunk_size)):
            return False
        # A stale copy is worth lending if a 304 is likely to make it good.
        return is_fresh(ask, record) or (
            bool(conditions_for(record, ask.target)) and not record.freshness.manifest
        )

    async def _pay_and_send(
        self, ask: Ask, query: Query, index: int, output: Output, found: Opened | None
    ) -> Answer:
        metrics, size = self._network.metrics, self._cache.chunk_size
        reserved = found.record.chunk_length(index, size) if found else min(query.allowance, size)
        if reserved > query.allowance:
            return Answer.TOO_LARGE
        if not self._upload.reserve(reserved, time.monotonic()):
            metrics.iccb_refusals["up"].inc()
            return Answer.REFUSED
        try:
            found = found or await self._fetch(ask, query, index)
            return await self._send(ask, found, index, reserved, output)
        finally:
            self._upload.settle(reserved, output.sent, time.monotonic())
            metrics.iccb["up"].inc(output.sent)

    async def _fetch(self, ask: Ask, query: Query, index: int) -> Opened:
        record = await self._cache.usable(ask)
        if record and (record.version == query.version or is_fresh(ask, record)):
            opened: Opened | Unshared = Opened(record)
        else:
            opened = await self._cache.opener.open(ask, index, record)
        if isinstance(opened, Unshared):
            opened.reply.close()
            raise Declined
        if not self._suits(ask, query, opened.record):
            raise Declined
        return opened

    async def _send(self, ask: Ask, found: Opened, index: int, paid: int, output: Output) -> Answer:
        record, size = found.record, self._cache.chunk_size
        selection = select({}, ask.ranges, record.status, record.fields, record.length)
        span = selection.pieces[0] if len(selection.pieces) == 1 else None
        if (
            not isinstance(span, Span)
            or span.start // size != index
            or span.end > (index + 1) * size
        ):
            return Answer.ABSENT
        if span.end - span.start > paid:
            return Answer.TOO_LARGE
        reader = self._cache.reader(ask, record, found.fill)
        await reader.seek(span.start)
        verdict = Verdict(source=reader.source, age=time.time() - record.born)
        output.start(selection.status, selection.fields, selection.length, verdict)
        await reader.send(output, span)
        output.finish()
        return Answer.CONTENT
