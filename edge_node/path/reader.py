"""Reads one version of an object for one request, chunk by chunk, from wherever each chunk is."""

import asyncio
import time

from edge_node.http.ranges import Span
from edge_node.outcomes import Source
from edge_node.path.ask import Ask, Changed, Declined, Role
from edge_node.path.demand import Demand
from edge_node.path.fill import Fill
from edge_node.path.filler import Filler
from edge_node.path.output import Output
from edge_node.path.resume import Checksums
from edge_node.store.hot import Chunk
from edge_node.store.record import Record
from edge_node.store.store import Store
from edge_node.upstream.reply import UpstreamError

_TRIES = 4
# Neither a fast client nor a chunk in memory makes a reply wait, so it must give others a turn.
_CHUNKS_A_TURN = 8


class Reader:
    def __init__(
        self,
        ask: Ask,
        record: Record,
        fill: Fill | None,
        store: Store,
        filler: Filler,
        demand: Demand,
        chunk_size: int,
    ) -> None:
        """`fill` is a chunk of the record that is already on its way."""
        self.source = Source.LOCAL
        """Of the current chunk. Whoever joins another's fill costs nobody a byte: that is local."""
        self.seen: Checksums = {}
        """The chunks read so far, if the object has no validator."""
        self._ask, self._record = ask, record
        self._store, self._filler, self._demand = store, filler, demand
        self._chunk_size = chunk_size
        self._begun: dict[int, Fill] = {fill.index: fill} if fill else {}
        self._index = -1
        self._body: Chunk | Fill | None = None

    def is_complete(self, index: int) -> bool:
        """Stored, or only waiting for the disk."""
        if self._store.holds(self._record, index):
            return True
        fill = self._filler.fills.get((self._record, index))
        return fill is not None and fill.complete

    def is_at_hand(self, index: int) -> bool:
        """Stored, or arriving."""
        record, filler = self._record, self._filler
        if self._store.holds(record, index) or index in self._begun:
            return True
        transfer = filler.joined.get(self._ask) or filler.transfers.get(record)
        return (record, index) in filler.fills or bool(transfer and transfer.reaches(index))

    async def seek(self, offset: int) -> Chunk | Fill:
        """Waits until the byte at `offset` can be sent, or the object is known to end before it."""
        index, within = divmod(offset, self._chunk_size)
        if index != self._index:
            self._ask.counted.discard(self._index)
            self._note_seen()
            self._index, self._body, self.source = index, None, Source.LOCAL
            if transfer := self._filler.joined.get(self._ask):
                transfer.advance(self._ask, index)
        cause: Exception | None = None
        for _ in range(_TRIES):
            body = self._body = self._body or await self._find(index)
            if isinstance(body, Fill):
                # Two edges that waited for each other's fills would wait for ever.
                if self._ask.role is Role.BORROWER and (body.borrowing or body.queued):
                    raise Declined
                await body.reach(within)
                own = body.owner is self._ask.token
                if own and body.source is not Source.LOCAL:
                    self.source = body.source
                if body.gone:
                    self._note_seen()
                    self._body = None
                    if body.resumable:
                        cause = body.error
                    # Another viewer's refusal or broken transfer says little about ours.
                    elif body.error and (own or not self._record.spliceable):
                        raise body.error
                    if isinstance(body.error, Changed):
                        raise body.error
                    continue
            self._demand.chunk(self._ask, self._record, index)
            return body
        raise cause or UpstreamError("the chunk could not be fetched")

    async def send(self, output: Output, span: Span) -> None:
        offset, size = span.start, self._chunk_size
        turn_ends = offset + _CHUNKS_A_TURN * size
        while offset < min(
            span.end, self._record.length if self._record.length is not None else span.end
        ):
            if offset >= turn_ends:
                turn_ends = offset + _CHUNKS_A_TURN * size
                await asyncio.sleep(0)
            await output.wire.drain()
            entering = offset // size != self._index or offset == span.start
            body = await self.seek(offset)
            if entering:
                self._read_ahead(span.end)
            base = self._index * size
            offset += self._offer(output, body, offset - base, min(span.end - base, size))
            # A stalled viewer must not keep memory or a file that it no longer needs.
            del body

    async def keep(self, index: int) -> None:
        """Waits until the chunk has been stored, or refused."""
        entry = self._store.index.get(self._record.chunk(index))
        # Pins are looked at again and again, which must not read them all from the disk.
        if entry and entry.verified and self._store.holds(self._record, index):
            self.source = Source.LOCAL
            self._touch(index)
            await asyncio.sleep(0)
            return
        body = await self.seek((index + 1) * self._chunk_size - 1)
        while isinstance(body, Fill) and not body.settled:
            await body.changed.wait()
        if isinstance(body, Fill) and body.error:
            raise body.error

    def _offer(self, output: Output, body: Chunk | Fill, start: int, end: int) -> int:
        if isinstance(body, Fill):
            end = min(end, body.received)
            return output.offer(body.slices(start, end), self.source) if start < end else 0
        end = min(end, body.length)
        if body.data is not None:
            sent = output.offer([memoryview(body.data)[start:end]], self.source)
        else:
            sent = output.offer_file(body, start, end, self.source)
        if not sent:
            self._store.cut_short(self._record.chunk(self._index))
            self._note_seen()
            self._body = None
        return sent

    async def _find(self, index: int) -> Chunk | Fill:
        ask, record, filler = self._ask, self._record, self._filler
        if fill := self._begun.pop(index, None):
            return fill
        transfer = filler.joined.get(ask)
        if transfer and transfer.record is record and (fill := await self._from_transfer(index)):
            return fill
        if chunk := await self._store.open(record, index):
            self._touch(index)
            return chunk
        if fill := filler.fills.get((record, index)):
            return fill
        if (transfer := filler.transfers.get(record)) and transfer.reaches(index):
            filler.join(ask, transfer, index)
            if fill := await self._from_transfer(index):
                return fill
        # The fill may have ended while the first look at the store waited for the disk.
        if chunk := await self._store.open(record, index):
            return chunk
        if not record.spliceable:
            raise Changed
        return filler.fills.get((record, index)) or filler.start(ask, record, index)

    async def _from_transfer(self, index: int) -> Fill | None:
        fill = await self._filler.joined[self._ask].fill(self._ask, index)
        if fill and fill.owner is self._ask.token and fill.gone and not fill.error:
            self.source = fill.source
        if fill and fill.error and not self._record.spliceable:
            raise fill.error
        return None if fill is None or fill.gone else fill

    def _note_seen(self) -> None:
        if self._body and not self._record.spliceable:
            self.seen[self._index] = self._body.checksums

    def _touch(self, index: int) -> None:
        if self._store.holds(self._record, index) and self.source is Source.LOCAL:
            self._demand.flush()  # Earlier hits must reach the policy first.
            policy = self._store.policy
            touch = policy.lent if self._ask.role is Role.BORROWER else policy.hit
            touch(self._record.chunk(index), time.monotonic())

    def _read_ahead(self, end: int) -> None:
        record, filler = self._record, self._filler
        if record.length is None or record.whole_only or not record.spliceable:
            return
        last = min(self._index + filler.read_ahead, (end - 1) // self._chunk_size)
        for index in range(self._index + 1, last + 1):
            if not self.is_at_hand(index) and not filler.memory.is_tight:
                self._begun[index] = filler.start(self._ask, record, index)
