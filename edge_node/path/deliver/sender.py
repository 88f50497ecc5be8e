"""Answers a request from one version of an object."""

import time
from collections.abc import Awaitable

from coopcache.ids import chunk_count
from edge_node.catalog.catalog import Catalog
from edge_node.http.conditions import CONDITIONS
from edge_node.http.ranges import RangeSpec, Span, range_field
from edge_node.http.request import Refusal
from edge_node.http.selection import Selection, select, select_growing, takes_ranges
from edge_node.outcomes import Interruption, Source
from edge_node.path.deliver.output import Output, Verdict
from edge_node.path.deliver.reader import Reader
from edge_node.path.deliver.resume import resume_by_checksums, resume_by_validator
from edge_node.path.demand import Demand
from edge_node.path.fetch.downloads import Downloads
from edge_node.path.fetch.errand import Errand
from edge_node.path.fetch.network import Network
from edge_node.path.request import CacheRequest, Role
from edge_node.store.record import Record
from edge_node.store.store import Store
from edge_node.upstream.reply import Reply

_CHUNKS_CHECKED = 256
_CHUNKS_BETWEEN_PARTS = 4
_CONDITIONAL = (*CONDITIONS, "if-range")
_GAPS_TRIED = 8


class Sender:
    def __init__(
        self, network: Network, store: Store, catalog: Catalog, downloads: Downloads, demand: Demand
    ) -> None:
        self._network, self._store, self._catalog = network, store, catalog
        self._downloads, self._demand = downloads, demand
        self._size = network.chunk_size

    def reader(self, errand: Errand, record: Record) -> Reader:
        return Reader(errand, record, self._network, self._store, self._downloads, self._demand)

    async def send(
        self, errand: Errand, record: Record, verdict: Verdict, output: Output
    ) -> Interruption | None:
        request, reader = errand.request, self.reader(errand, record)
        selection = await self._select(errand, record, reader)
        if isinstance(selection, Interruption):
            return selection
        pieces = [] if request.head_only or record.status == 204 else selection.pieces
        if spans := [piece for piece in pieces if isinstance(piece, Span)]:
            if self._has_lost_a_chunk(errand, record, spans):
                self._catalog.drop(errand.subject.state, record)
                return Interruption.CHANGED
            stored = self._is_stored(record, spans)
            if not stored and request.wishes.only_if_cached:
                raise Refusal(504, "not in the cache")
            expired = record.born + max(record.freshness.lifetime, 1) < request.arrived
            in_doubt = not stored and (expired or errand.subject.state.gaps_unshared)
            if in_doubt and (interruption := await self._try_gaps(errand, record, spans)):
                return interruption
            # The head waits for the first byte, so that until then any failure can be put right.
            if isinstance(first := await reader.seek(*spans[0]), Interruption):
                return first
            del first
            verdict.source = reader.source_at(spans[0].start)
            if not stored and not verdict.forward:
                verdict.forward, verdict.collapsed = "partial", verdict.source is Source.LOCAL
            if request.role is Role.VIEWER:
                self._demand.title(record)
        verdict.object_length, verdict.age = record.length, max(0, time.time() - record.born)
        verdict.ttl = record.freshness.lifetime - verdict.age
        output.start(selection.status, selection.fields, selection.length, verdict)
        for piece in pieces:
            if not isinstance(piece, Span):
                await output.write(piece, Source.LOCAL)
            elif interruption := await self._send_span(errand, record, reader, output, piece):
                return interruption
        output.finish()
        return None

    async def _send_span(
        self, errand: Errand, record: Record, reader: Reader, output: Output, span: Span
    ) -> Interruption | None:
        before = output.sent
        if (interruption := await reader.send(output, span)) is None:
            return None
        request, rest = errand.request, Span(span.start + output.sent - before, span.end)
        target, fields = request.target, request.shared_fields()
        origin = self._network.origin(target)
        checkable = not record.spliceable and all(reader.seen.values())
        if interruption is Interruption.CHANGED and checkable:
            reply = await origin.fetch("GET", target.url, fields)
            return await resume_by_checksums(reply, record, reader.seen, rest, self._size, output)
        unshared = interruption is Interruption.DECLINED and errand.subject.state.gaps_unshared
        if unshared and request.role is Role.VIEWER:

            def fetch(part: Span) -> Awaitable[Reply]:
                ranged = fields | {"range": range_field(part)}
                return origin.fetch("GET", target.url, ranged, follow_own=True)

            return await resume_by_validator(fetch, record, target, rest, self._size, output)
        return interruption

    async def _try_gaps(
        self, errand: Errand, record: Record, spans: list[Span]
    ) -> Interruption | None:
        """The origin may not give what is missing. An error or a redirect now beats a cut later."""
        reader, size = self.reader(errand, record), self._size
        indexes = (index for span in spans for index in self._chunks_of(span)[:_CHUNKS_CHECKED])
        gaps = [index for index in indexes if not self._downloads.is_at_hand(record, index)]
        for index in gaps[:_GAPS_TRIED]:
            if isinstance(found := await reader.seek(index * size, index * size + 1), Interruption):
                return found
        errand.subject.state.gaps_unshared = False
        return None

    async def _select(
        self, errand: Errand, record: Record, reader: Reader
    ) -> Selection | Interruption:
        request, ranges = errand.request, errand.request.ranges
        sized = record.length is not None or not takes_ranges(record.status, record.fields)
        # Players ask so for the whole, and a growing body must not wait for its end.
        all_of_it = not sized and ranges == [RangeSpec(0, None)]
        if request.head_only or all_of_it or self._child_takes_it_whole(request, record):
            ranges = []
        if ranges and not sized and (run := self._downloads.growing(record)):
            self._downloads.join(errand, run, 0)
            first, plain = ranges[0].first, request.fields.keys().isdisjoint(_CONDITIONAL)
            if len(ranges) == 1 and first is not None and plain and not record.whole_only:
                # Between two parts nobody reads, yet the next will be asked for.
                run.granted = max(run.granted, first // self._size + _CHUNKS_BETWEEN_PARTS)
                if isinstance(ready := await reader.ready(first), Interruption):
                    return ready
                if record.length is None:
                    return select_growing(ranges[0], record.fields, first + ready)
            else:
                await run.measure()
            if run.failure is Interruption.CHANGED:
                return run.failure
        if ranges and record.length is None and not sized:
            return Interruption.DECLINED
        return select(request.fields, ranges, record.status, record.fields, record.length)

    def _child_takes_it_whole(self, request: CacheRequest, record: Record) -> bool:
        """Range by range, what we cannot keep would cost a whole transfer for every range."""
        if request.role is not Role.CHILD or record.fits_one_chunk(self._size):
            return False
        if record.length is None and not record.whole_only:
            return False  # It must learn that this object grows, and then asks for all of it.
        keepable = record.length is not None and record.length <= self._downloads.room
        return not record.spliceable or (record.whole_only and not keepable)

    def _has_lost_a_chunk(self, errand: Errand, record: Record, spans: list[Span]) -> bool:
        """With no validator, a missing chunk could never be joined to the others."""
        if record.spliceable or record.length is None:
            return False
        indexes = (index for span in spans for index in self._chunks_of(span))
        return not all(self._downloads.is_at_hand(record, index) for index in indexes)

    def _is_stored(self, record: Record, spans: list[Span]) -> bool:
        indexes = (index for span in spans for index in self._chunks_of(span)[:_CHUNKS_CHECKED])
        is_complete = self._downloads.is_complete
        return record.length is not None and all(is_complete(record, index) for index in indexes)

    def _chunks_of(self, span: Span) -> range:
        return range(span.start // self._size, chunk_count(span.end, self._size))
