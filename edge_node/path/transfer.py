"""An object that comes whole, in one body, and is cut into chunks as its readers advance."""

from edge_node.cooperation.policies.base import Arrival
from edge_node.path.ask import Ask
from edge_node.path.fill import Fill, Signal
from edge_node.path.memory import FillMemory
from edge_node.store.record import Record
from edge_node.store.store import Store
from edge_node.upstream.reply import Reply, UpstreamError


class Transfer:
    def __init__(self, record: Record, owner: object, room: int, read_ahead: int) -> None:
        """An object longer than `room` passes through without being stored."""
        self.record = record
        self.storing = (record.length or 1) <= room
        self.ended = False
        self.whole = False
        """It ended at the end of the object."""
        self._owner, self._room, self._read_ahead = owner, room, read_ahead
        self._fills: dict[int, Fill] = {}
        self._next = 0
        self._cursors: dict[Ask, int] = {}
        self._hurried = False
        self._changed = Signal()

    def reaches(self, index: int) -> bool:
        if index >= self._next:
            return not self.ended
        return index in self._fills and not self._fills[index].gone

    def advance(self, ask: Ask, index: int) -> None:
        if not ask.finished:
            self._cursors[ask] = index
            self._trim()

    def leave(self, ask: Ask) -> None:
        self._cursors.pop(ask, None)
        self._trim()

    async def fill(self, ask: Ask, index: int) -> Fill | None:
        self.advance(ask, index)
        while index >= self._next and not self.ended:
            await self._changed.wait()
        return self._fills.get(index)

    async def measure(self) -> None:
        """Reads on until the length is known, or the object proves too long to keep."""
        self._hurried = True
        self._changed.notify()
        while self.storing and not self.ended:
            await self._changed.wait()

    async def run(
        self, reply: Reply, store: Store, memory: FillMemory, chunk_size: int, arrival: Arrival
    ) -> None:
        try:
            while not self.whole and await self._is_wanted():
                fill = Fill(self.record, self._next, chunk_size, self._owner, memory)
                self._fills[self._next] = fill
                self._next += 1
                self._changed.notify()
                try:
                    await self._receive(fill, reply, store, arrival)
                except UpstreamError as error:
                    # With a validator, readers find the chunk missing and fetch it again.
                    fill.resumable = self.record.spliceable and self.record.length is not None
                    fill.settle(keep_in_memory=False, error=error)
                    return
                del fill
                self._trim()
        finally:
            reply.close()
            self.ended = True
            self._changed.notify()

    async def _receive(self, fill: Fill, reply: Reply, store: Store, arrival: Arrival) -> None:
        record = self.record
        await fill.reserve()
        await fill.pour(reply)
        if record.length is None and fill.received < fill.size:
            record.length = reply.position
            store.save_record(record)
        self.whole = reply.position == record.length
        self.storing &= reply.position <= self._room
        fill.finish()
        stored = False
        if self.storing and (fill.size or fill.index == 0):
            # One chunk left out would cost the whole transfer again.
            several = fill.index > 0 or not self.whole
            arrival = arrival._replace(required=arrival.required or several)
            self.storing = stored = await store.put(record, fill.index, fill.parts, arrival)
        fill.settle(keep_in_memory=not (stored and record.spliceable))

    async def _is_wanted(self) -> bool:
        while self._cursors and not (self._hurried and self.storing):
            if self._next <= max(self._cursors.values()) + self._read_ahead:
                return True
            await self._changed.wait()
        # With nobody reading, a body of unknown length is not pursued: it may have no end.
        pursued = self._cursors or self.record.length is not None or self._next == 0
        return self.storing and bool(pursued)

    def _trim(self) -> None:
        needed = min(self._cursors.values(), default=self._next - 1)
        while self._fills and (oldest := next(iter(self._fills))) < needed:
            del self._fills[oldest]
        self._changed.notify()
