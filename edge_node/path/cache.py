"""The cache's answer to a GET or HEAD, from a viewer or from a child edge."""

import time
from dataclasses import replace

from coopcache.ids import chunk_count
from edge_node.http.freshness import Wishes
from edge_node.http.ranges import RangeSpec, Span, resolve
from edge_node.http.request import Refusal
from edge_node.http.selection import select, takes_ranges
from edge_node.outcomes import NotStored, Source
from edge_node.path.ask import Ask, Changed, Declined, Role
from edge_node.path.catalog import Catalog
from edge_node.path.demand import Demand
from edge_node.path.fill import Fill
from edge_node.path.filler import Filler
from edge_node.path.opener import (
    Opened,
    Opener,
    Unshared,
    discard_unshared,
    is_fresh,
    serves_on_error,
)
from edge_node.path.output import Output, Verdict
from edge_node.path.reader import Reader
from edge_node.path.relay import relay, relay_selected
from edge_node.path.resume import resume
from edge_node.path.search import Network
from edge_node.store.index import LAST_POSITION
from edge_node.store.record import Record
from edge_node.store.store import Store
from edge_node.upstream.reply import UpstreamError

_RESTARTS = 2
# How long a large object that cannot be stored is passed through without being tried again.
_PASS_FOR = 10.0
_CHUNKS_CHECKED = 256


class Cache:
    def __init__(
        self,
        network: Network,
        store: Store,
        catalog: Catalog,
        opener: Opener,
        filler: Filler,
        demand: Demand,
    ) -> None:
        self.network, self.store, self.catalog = network, store, catalog
        self.opener, self.filler, self.demand = opener, filler, demand
        self.chunk_size = network.chunk_size

    async def answer(self, ask: Ask, output: Output, method: str = "GET") -> Record | None:
        """Returns the record that answered, if one did."""
        for_all, for_authorized = ask.resource.pass_until
        until = for_authorized if "authorization" in ask.fields else for_all
        passing = until > time.monotonic() and not ask.resource.select(ask.fields)
        reason = NotStored.NO_STORE if ask.wishes.no_store else None
        try:
            for _ in range(0 if passing or reason else 1 + _RESTARTS):
                try:
                    return await self._answer(ask, output, method == "HEAD")
                except (Changed, Declined) as error:
                    if output.started:
                        raise UpstreamError("the object changed while it was sent") from None
                    if isinstance(error, Declined):
                        break
                    self.finish(ask)
                    # A copy, since fills begun before a purge must keep the resource that it ended.
                    resource = self.catalog.resource(ask.target.key)
                    ask = replace(ask, resource=resource, finished=False)
        finally:
            self.finish(ask)
        if ask.wishes.only_if_cached:
            raise Refusal(504, "not in the cache")
        # One reply from the origin is always one version.
        reply = await self.network.origin(ask).fetch(method, ask.target.url, ask.fields)
        await relay(reply, output, Verdict("bypass", not_stored=reason), body=method == "GET")
        return None

    def finish(self, ask: Ask) -> None:
        ask.finished = True
        self.filler.leave(ask)

    def reader(self, ask: Ask, record: Record, fill: Fill | None = None) -> Reader:
        return Reader(ask, record, fill, self.store, self.filler, self.demand, self.chunk_size)

    def first_index(self, ask: Ask, record: Record | None) -> int:
        if record and record.length is not None:
            spans = resolve(ask.ranges, record.length)
            return spans[0].start // self.chunk_size if spans else 0
        index = (ask.ranges[0].first or 0) // self.chunk_size if ask.ranges else 0
        return index if index <= LAST_POSITION else 0

    async def usable(self, ask: Ask) -> Record | None:
        """The stored record, unless asking afresh would cost no more than using it."""
        record = await self.catalog.find(ask)
        if record is None or self.reader(ask, record).is_at_hand(self.first_index(ask, record)):
            return record
        if record.spliceable and record.length is not None:
            single = record.fits_one_chunk(self.chunk_size)
            return None if single and not is_fresh(ask, record) else record
        self.catalog.drop(ask.resource, record)
        return None

    async def _answer(self, ask: Ask, output: Output, head_only: bool) -> Record | None:
        record = await self.usable(ask)
        if record and ask.query and ask.query.version not in ("", record.version):
            # The child has seen another version, so one of us is out of date.
            ask.wishes = Wishes(max_age=-1)
        verdict, refresh = Verdict(), False
        if record and is_fresh(ask, record):
            opened = Opened(record)
        elif (
            record
            and is_fresh(ask, record, record.freshness.while_revalidating)
            and (head_only or self._has_what_is_asked(ask, record))
        ):
            opened = Opened(record)
            refresh = True
        elif ask.wishes.only_if_cached:
            raise Refusal(504, "not in the cache")
        elif head_only and record is None:
            raise Declined
        else:
            outcome = await self._open(ask, record, verdict)
            if isinstance(outcome, Unshared):
                await self._relay(ask, outcome, output, verdict, head_only)
                return None
            opened = outcome
        record, reader = opened.record, self.reader(ask, opened.record, opened.fill)
        opened = outcome = Opened(record)  # The reader alone decides how long the fill is held.
        try:
            await self._deliver(ask, record, reader, output, verdict, head_only)
        finally:
            # Afterwards, since a new version would take the chunks from under this reply.
            if refresh and not record.dropped and not self.opener.under_way(ask):
                own = replace(ask, token=object(), finished=True)
                task = self.opener.begin(own, self.first_index(ask, record), record)
                task.add_done_callback(discard_unshared)
        return record

    def _has_what_is_asked(self, ask: Ask, record: Record) -> bool:
        """A stale copy with a gap would be cut there, if the object has changed."""
        if record.length is None:
            return True
        reader, size = self.reader(ask, record), self.chunk_size
        spans = resolve(ask.ranges, record.length) or [Span(0, record.length)]
        wanted = (range(span.start // size, chunk_count(span.end, size)) for span in spans)
        return all(all(map(reader.is_at_hand, indexes[:_CHUNKS_CHECKED])) for indexes in wanted)

    async def _open(self, ask: Ask, stale: Record | None, verdict: Verdict) -> Opened | Unshared:
        verdict.forward = "uri-miss"
        if stale:
            expired = time.time() - stale.born >= stale.freshness.lifetime
            verdict.forward = "stale" if expired else "request"
        try:
            outcome = await self.opener.open(ask, self.first_index(ask, stale), stale)
        except UpstreamError:
            # A peer may have lent a stale copy meanwhile.
            stale = await self.usable(ask)
            if stale is None or not serves_on_error(stale):
                raise
            return Opened(stale)
        verdict.collapsed = isinstance(outcome, Opened) and outcome.collapsed
        return outcome

    async def _relay(
        self, ask: Ask, unshared: Unshared, output: Output, verdict: Verdict, head_only: bool
    ) -> None:
        reply, verdict.not_stored = unshared
        self.network.metrics.not_stored[unshared.reason].inc()
        large = reply.is_partial or unshared.reason is NotStored.TOO_LARGE
        if large:
            until = time.monotonic() + _PASS_FOR
            ask.resource.pass_until = (until if ask.resource.solo else 0, until)
        # The origin may honour a range that it was not asked for this time.
        if head_only or (unshared.reason is NotStored.TOO_LARGE and ask.ranges):
            reply.close()
            raise Declined
        await relay_selected(ask, reply, output, verdict)

    async def _deliver(
        self,
        ask: Ask,
        record: Record,
        reader: Reader,
        output: Output,
        verdict: Verdict,
        head_only: bool,
    ) -> None:
        ranges = [] if head_only or self._child_takes_it_whole(ask, record) else ask.ranges
        if ranges and record.length is None and takes_ranges(record.status, record.fields):
            if ranges == [RangeSpec(0, None)]:
                # Players ask so for the whole, and a growing body must not wait for its end.
                ranges = []
            else:
                await self._learn_length(ask, record)
        selection = select(ask.fields, ranges, record.status, record.fields, record.length)
        pieces = [] if head_only or record.status == 204 else selection.pieces
        if spans := [piece for piece in pieces if isinstance(piece, Span)]:
            stored = self._check_chunks(ask, record, reader, spans)
            # The head waits for the first byte, so that until then any failure can be put right.
            await reader.seek(spans[0].start)
            if not stored and not verdict.forward:
                verdict.forward, verdict.collapsed = "partial", reader.source is Source.LOCAL
            if ask.role is Role.VIEWER:
                self.demand.title(record)
            elif ask.query:
                chunk = record.chunk(spans[0].start // self.chunk_size)
                upstream = next(iter(self.network.roster.ancestors), None)
                self.network.crumbs.leave(chunk, upstream, ask.query.sender, time.monotonic())
        verdict.source, verdict.object_length = reader.source, record.length
        verdict.age = max(0, time.time() - record.born)
        verdict.ttl = record.freshness.lifetime - verdict.age
        output.start(selection.status, selection.fields, selection.length, verdict)
        for piece in pieces:
            if isinstance(piece, Span):
                await self._send(ask, record, reader, output, piece)
            else:
                await output.write(piece, Source.LOCAL)
        output.finish()

    async def _send(
        self, ask: Ask, record: Record, reader: Reader, output: Output, span: Span
    ) -> None:
        before = output.sent
        try:
            await reader.send(output, span)
        except Changed:
            if record.spliceable or not all(reader.seen.values()):
                raise
            reply = await self.network.origin(ask).fetch("GET", ask.target.url, ask.shared_fields())
            rest = Span(span.start + output.sent - before, span.end)
            await resume(reply, record, reader.seen, rest, self.chunk_size, output)

    def _child_takes_it_whole(self, ask: Ask, record: Record) -> bool:
        """Chunk by chunk, what we cannot keep would cost a whole transfer for every chunk."""
        if ask.role is not Role.CHILD or record.fits_one_chunk(self.chunk_size):
            return False
        keepable = record.length is not None and record.length <= self.filler.room
        return not record.spliceable or (record.whole_only and not keepable)

    async def _learn_length(self, ask: Ask, record: Record) -> None:
        if transfer := self.filler.transfers.get(record):
            self.filler.join(ask, transfer, 0)
            await transfer.measure()
        if record.length is None:
            raise Declined

    def _check_chunks(self, ask: Ask, record: Record, reader: Reader, spans: list[Span]) -> bool:
        """Whether the chunks are stored. Raises Changed if a missing one could never be joined."""
        if record.length is None:
            return False
        stored = True
        for span in spans:
            indexes = range(span.start // self.chunk_size, chunk_count(span.end, self.chunk_size))
            if not record.spliceable and not all(map(reader.is_at_hand, indexes)):
                self.catalog.drop(ask.resource, record)
                raise Changed
            stored &= all(map(reader.is_complete, indexes[:_CHUNKS_CHECKED]))
        if not stored and ask.wishes.only_if_cached:
            raise Refusal(504, "not in the cache")
        return stored
