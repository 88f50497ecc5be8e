"""Reads one version of an object for one request, chunk by chunk, from wherever each chunk is."""

import asyncio
import time

from coopcache.ids import chunk_count
from edge_node.http.ranges import Span
from edge_node.outcomes import Interruption, Source
from edge_node.path.deliver.output import Output
from edge_node.path.deliver.resume import Checksums
from edge_node.path.demand import Demand
from edge_node.path.fetch.chunk_buffer import ChunkBuffer
from edge_node.path.fetch.downloads import Downloads
from edge_node.path.fetch.errand import Errand
from edge_node.path.fetch.network import Network
from edge_node.path.fetch.run import Run
from edge_node.path.request import Role
from edge_node.store.hot import Chunk
from edge_node.store.record import Record
from edge_node.store.store import Store
from edge_node.upstream.reply import UpstreamError

_TRIES = 8
# Neither a fast client nor a chunk in memory makes a reply wait, so it must give others a turn.
_CHUNKS_A_TURN = 8
_FURTHEST_AHEAD = 8
# A viewer who holds up a chunk for this long is slower than its sources.
_SLOW_VIEWER = 0.2
Body = Chunk | ChunkBuffer


class Reader:
    def __init__(
        self,
        errand: Errand,
        record: Record,
        network: Network,
        store: Store,
        downloads: Downloads,
        demand: Demand,
    ) -> None:
        self.may_fetch = True
        self.seen: Checksums = {}
        """The chunks read so far, if the object has no validator."""
        self._errand, self._record, self._size = errand, record, network.chunk_size
        self._network, self._store = network, store
        self._downloads, self._demand = downloads, demand
        self._index = self._counted = -1
        self._body: Body | None = None
        self._own: ChunkBuffer | None = None
        """The current chunk's buffer, if this request fetched it."""
        self._held_up = 0.0

    def source_at(self, offset: int) -> Source:
        """Whoever joins another's download costs nobody a byte: that is local."""
        return self._own.stretch_at(offset % self._size)[0] if self._own else Source.LOCAL

    async def seek(self, offset: int, end: int) -> Body | Interruption:
        """Waits until the byte at `offset` can be sent, or the object is known to end before it.

        The bytes up to `end` are wanted too.
        """
        index, within = divmod(offset, self._size)
        if entering := index != self._index:
            self._enter(index)
        for _ in range(_TRIES):
            found = self._body or await self._find(index, chunk_count(end, self._size), entering)
            if isinstance(found, Interruption):
                return found
            if isinstance(found, ChunkBuffer):
                await found.reach(within)
                if found.gone:
                    self._let_go()
                    continue
            if found is not None:
                self._body = found
                self._count(index)
                return found
        raise UpstreamError("the chunk could not be fetched")

    async def send(self, output: Output, span: Span) -> Interruption | None:
        offset, size, record = span.start, self._size, self._record
        turn_ends = offset + _CHUNKS_A_TURN * size
        while offset < min(span.end, span.end if record.length is None else record.length):
            if offset >= turn_ends:
                turn_ends = offset + _CHUNKS_A_TURN * size
                await asyncio.sleep(0)
            if output.wire.blocked:
                began = time.monotonic()
                await output.wire.drain()
                self._held_up += time.monotonic() - began
            body = await self.seek(offset, span.end)
            if isinstance(body, Interruption):
                return body
            base = self._index * size
            offset += self._offer(output, body, offset - base, min(span.end - base, size))
            # A stalled viewer must not keep memory or a file that it no longer needs.
            del body
        return None

    async def ready(self, offset: int) -> int | Interruption:
        """Waits for the byte at `offset`, and says how many can be sent from there at once."""
        body = await self.seek(offset, offset + 1)
        if isinstance(body, Interruption):
            return body
        held = body.received if isinstance(body, ChunkBuffer) else body.length
        return max(held - offset % self._size, 0)

    async def keep(self, index: int, end: int) -> Interruption | None:
        """Waits until the chunk has been stored, or refused."""
        entry = self._store.index.get(self._record.chunk(index))
        # Pins are looked at again and again, which must not read them all from the disk.
        if entry and entry.verified and self._store.holds(self._record, index):
            self._enter(index)
            self._touch(index)
            await asyncio.sleep(0)
            return None
        body = await self.seek((index + 1) * self._size - 1, end)
        while isinstance(body, ChunkBuffer) and not body.settled:
            await body.changed.wait()
        return body if isinstance(body, Interruption) else None

    def _enter(self, index: int) -> None:
        errand, jumped = self._errand, index != self._index + 1
        self._let_go()
        if not jumped and self._index >= 0 and errand.may_borrow:
            upstream = self._network.upstream_pace(errand.request.target)
            errand.allowance.earn(self._held_up + self._size / upstream.rate, time.monotonic())
            errand.keeps_up, self._held_up = self._held_up < _SLOW_VIEWER, 0.0
        self._index, self._own, errand.position = index, None, index * self._size
        self._downloads.move(errand, index, jumped=jumped)

    async def _find(self, index: int, stop: int, entering: bool) -> Body | Interruption | None:
        """None if it is worth looking again."""
        errand, record, downloads = self._errand, self._record, self._downloads
        for run in downloads.joined(errand, record):
            if run.first <= index < run.stop:
                self._look_ahead(index, stop, entering)
                if found := await self._from_run(run, index):
                    return found
        if record.length is not None and index > record.length // self._size:
            return Interruption.DECLINED  # A body of unstated length has ended before it.
        if chunk := await self._store.open(record, index):
            self._touch(index)
            self._look_ahead(index, stop, entering)
            return chunk
        if other := downloads.reaching(record, index):
            if not other.may_serve(errand.request, index):
                return Interruption.DECLINED
            downloads.join(errand, other, index)
        elif self._store.holds(record, index):
            pass  # It was stored while the first look waited for the disk.
        elif record.length is not None and index * self._size >= record.length > 0:
            return ChunkBuffer.past_the_end(index, downloads.memory)
        elif not record.is_joinable:
            return Interruption.CHANGED
        elif not self.may_fetch:
            return Interruption.DECLINED
        else:
            downloads.start(errand, record, range(index, self._clipped(stop, index)), index)
        return None

    async def _from_run(self, run: Run, index: int) -> ChunkBuffer | Interruption | None:
        buffer, own = await run.buffer(index), self._errand in (run.errand, run.errand.claimant)
        if buffer and own and (buffer.complete or not buffer.gone):
            self._own = buffer
        if buffer and not buffer.gone:
            return buffer
        if run.failure is None or (buffer and buffer.complete) or index < run.failed_at:
            return None
        # Another viewer's refusal, or a transfer that broke a while ago, says little about ours.
        concerns_all = run.failure is Interruption.CHANGED or run.has_just_broken
        if own or concerns_all or not self._record.is_joinable:
            if isinstance(run.failure, UpstreamError):
                raise run.failure.copy()
            return run.failure
        self._downloads.leave(self._errand, run)
        return None

    def _look_ahead(self, index: int, stop: int, entering: bool) -> None:
        """Starts on gaps early enough to hide their round trip."""
        errand, record, downloads = self._errand, self._record, self._downloads
        ahead = self._network.limits.read_ahead
        if not (entering and ahead and index + 1 < stop and self.may_fetch):
            return
        if record.whole_only or not record.is_joinable or record.dropped:
            return
        upstream = self._network.upstream_pace(errand.request.target)
        ahead += min(int(upstream.round_trip * upstream.rate / self._size), _FURTHEST_AHEAD)
        stop = self._clipped(stop, index)
        for later in range(index + 1, min(index + 1 + ahead, stop)):
            claimed = any(run.first <= later < run.stop for run in downloads.joined(errand, record))
            if claimed or self._store.holds(record, later):
                continue
            if other := downloads.reaching(record, later):
                # A request for what lies beyond its reach would waste the bytes it has in flight.
                if not errand.request.must_not_wait_for_loans:
                    downloads.join(errand, other, index)
            elif not downloads.memory.is_tight:
                downloads.start(errand, record, range(later, stop), index)

    def _clipped(self, stop: int, index: int) -> int:
        return max(min(stop, chunk_count(self._record.length or 0, self._size)), index + 1)

    def _offer(self, output: Output, body: Body, start: int, end: int) -> int:
        source = Source.LOCAL
        if self._own and start < self._own.received:
            source, stretch_ends = self._own.stretch_at(start)
            end = min(end, stretch_ends)
        if isinstance(body, ChunkBuffer):
            end = min(end, body.received)
            return output.offer(body.slices(start, end), source) if start < end else 0
        end = min(end, body.length)
        if body.data is not None:
            sent = output.offer([memoryview(body.data)[start:end]], source)
        else:
            sent = output.offer_file(body, start, end, source)
        if not sent:
            self._store.cut_short(self._record.chunk(self._index))
            self._let_go()
        return sent

    def _let_go(self) -> None:
        if self._body and not self._record.spliceable:
            self.seen[self._index] = self._body.checksums
        self._body = None

    def _count(self, index: int) -> None:
        if index == self._counted:
            return
        self._counted, request, chunk = index, self._errand.request, self._record.chunk(index)
        if request.role is Role.VIEWER:
            self._demand.chunk(self._record, index, self._errand.leads.lookups.has_counted(chunk))
        elif request.role is Role.CHILD and request.query:
            upstream = next(iter(self._network.roster.ancestors), None)
            self._network.crumbs.leave(chunk, upstream, request.query.sender, time.monotonic())

    def _touch(self, index: int) -> None:
        if self._store.holds(self._record, index) and self._own is None:
            self._demand.flush()  # Earlier hits must reach the policy first.
            policy = self._store.policy
            touch = policy.lent if self._errand.request.role is Role.BORROWER else policy.hit
            touch(self._record.chunk(index), time.monotonic())
