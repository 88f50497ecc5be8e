"""The runs that are on their way, so that a chunk is fetched once however many want it."""

from coopcache.ids import chunk_count
from edge_node.catalog.catalog import Catalog
from edge_node.outcomes import Interruption
from edge_node.path.fetch.checks import ignores_ranges
from edge_node.path.fetch.chunk_buffer import ChunkBuffer
from edge_node.path.fetch.download import Download
from edge_node.path.fetch.errand import Errand
from edge_node.path.fetch.memory import FillMemory
from edge_node.path.fetch.network import Network
from edge_node.path.fetch.run import Run
from edge_node.path.plan.source_order import Leg
from edge_node.store.index import LAST_POSITION
from edge_node.store.record import Record
from edge_node.store.store import Store
from edge_node.upstream.reply import Reply

# An object that only comes whole is stored if it takes at most this share of the store.
_LARGEST_WHOLE = 0.9
_SHORT_LIVED, _LONGEST_LIVE = 10.0, 16 * 1024**2
# A run that is longer finds out what is already here as it goes.
_CHUNKS_CHECKED = 256
# How far ahead of its reader a run may borrow at first, and at most.
_FIRST_WINDOW, _WIDEST_WINDOW = 8 * 1024**2, 32 * 1024**2


class Downloads:
    def __init__(
        self, network: Network, store: Store, catalog: Catalog, memory: FillMemory
    ) -> None:
        self.memory = memory
        self._network, self._store, self._catalog = network, store, catalog
        self._size = network.chunk_size
        self._runs: dict[Record, list[Run]] = {}
        self._joined: dict[Errand, list[Run]] = {}

    @property
    def room(self) -> int:
        """The length of the longest object that is stored if it only comes whole."""
        return int(self._store.policy.capacity * _LARGEST_WHOLE)

    def joined(self, errand: Errand, record: Record) -> list[Run]:
        return [run for run in self._joined.get(errand, ()) if run.record is record]

    def reaching(self, record: Record, index: int) -> Run | None:
        return next((run for run in self._runs.get(record, ()) if run.reaches(index)), None)

    def is_at_hand(self, record: Record, index: int) -> bool:
        """Stored, or arriving."""
        return self._store.holds(record, index) or self.reaching(record, index) is not None

    def is_covered(self, record: Record, index: int) -> bool:
        """Stored, or part of a run, however far that has yet to go."""
        runs = self._runs.get(record, ())
        return self._store.holds(record, index) or any(run.covers(index) for run in runs)

    def is_complete(self, record: Record, index: int) -> bool:
        """Stored, or only waiting for the disk."""
        buffers = (run.buffers.get(index) for run in self._runs.get(record, ()))
        return self._store.holds(record, index) or any(
            buffer and buffer.complete and not buffer.settled for buffer in buffers
        )

    def growing(self, record: Record) -> Run | None:
        return next((run for run in self._runs.get(record, ()) if not run.ended), None)

    def start(self, errand: Errand, record: Record, chunks: range, cursor: int) -> Run:
        """Fetches the first of the chunks, and those after it up to one that is at hand."""
        ahead = chunks[1:_CHUNKS_CHECKED]
        stop = next((index for index in ahead if self.is_at_hand(record, index)), chunks.stop)
        run = self._new_run(errand, record, range(chunks.start, stop), cursor)
        Download(run, self._network, self).start()
        return run

    def adopt(
        self, errand: Errand, record: Record, chunks: range, legs: list[Leg], reply: Reply
    ) -> None:
        """Takes over the reply to the first of `legs`, from which the record was made."""
        length, cursor = record.length, chunks.start
        count = LAST_POSITION if length is None else chunk_count(length, self._size)
        if reply.status != 206:
            chunks, cursor = range(count), 0 if length is None else cursor
        chunks = range(chunks.start, min(chunks.stop, count))
        needed = min(cursor, count - 1)
        if not record.whole_only and self.is_at_hand(record, needed) and length is not None:
            reply.close()
            return
        run = self._new_run(errand, record, chunks, cursor)
        loans_end = max((leg.end for leg in legs if leg.is_loan), default=0)
        run.granted = max(run.granted, chunk_count(loans_end, self._size))
        Download(run, self._network, self).start((legs[0], reply))

    def join(self, errand: Errand, run: Run, index: int) -> None:
        if not errand.finished and errand not in run.cursors:
            self._joined.setdefault(errand, []).append(run)
            run.move(errand, index)
            run.errand.awaited_by(errand)

    def move(self, errand: Errand, index: int, *, jumped: bool) -> None:
        """A reader that jumps must not drag a run through the chunks in between."""
        for run in list(self._joined.get(errand, ())):
            far = jumped and index >= run.next and not run.reaches(index)
            if index >= run.stop or far:
                self.leave(errand, run)
            else:
                run.move(errand, index)

    def leave(self, errand: Errand, run: Run) -> None:
        if errand in run.cursors:
            self._joined[errand].remove(run)
            run.move(errand, None)
            self._forget_if_spent(run)

    def finish(self, errand: Errand) -> None:
        errand.finish()
        for run in list(self._joined.get(errand, ())):
            self.leave(errand, run)
        self._joined.pop(errand, None)

    def window(self, run: Run | None = None) -> int:
        """How many chunks may be borrowed at once: more, for a reader who has kept up."""
        earned = (run.next - run.first) * self._size if run and run.errand.keeps_up else 0
        size = min(max(_FIRST_WINDOW, 2 * earned), _WIDEST_WINDOW, self.memory.spare)
        return max(min(size // self._size, _CHUNKS_CHECKED), 1)

    def is_supplied(self, run: Run, index: int) -> bool:
        """Whether the run has met a chunk that is stored, or that another is fetching."""
        if run.comes_whole or not run.errand.ranged:
            return False  # To go on after that chunk, it would have to begin again.
        others = (other for other in self._runs[run.record] if other is not run)
        begun = any(index < max(o.next, o.granted) and o.covers(index) for o in others)
        return begun or self._store.holds(run.record, index)

    def take_whole(self, run: Run, leg: Leg, reply: Reply) -> bool:
        """For a reply with all of the object. True if it is no longer the run's to read."""
        errand, record = run.errand, run.record
        if ignores_ranges(reply, not errand.ranged) and not record.whole_only:
            record.whole_only = True
            self._store.save_record(record)
        if run.is_all:
            return False
        run.end()
        self.ended(run)
        index = leg.start // self._size
        if self.reaching(record, index):
            reply.close()
        else:
            self.adopt(errand, record, range(index, index + 1), [leg], reply)
        return True

    async def keep(self, run: Run, buffer: ChunkBuffer) -> None:
        record, stored = run.record, False
        try:
            # A wrong guess must not push anything out of the store.
            if not await run.errand.is_needed():
                return
            arrival = await run.errand.arrival(record, buffer.index, buffer.bytes_by_source())
            if record.length is not None and not buffer.size and buffer.index:
                return
            if run.comes_whole:
                run.storing &= (record.length or run.next * self._size) <= self._room_for(record)
                arrival = arrival._replace(required=True)
            if run.storing:
                stored = await self._store.put(record, buffer.index, buffer.parts, arrival)
                run.storing = stored or not run.comes_whole
            # The disk is a better place for what slow viewers have yet to read than the origin.
            if run.storing and not stored and self.memory.is_crowded_by_slow_viewers:
                arrival = arrival._replace(required=True)
                stored = await self._store.put(record, buffer.index, buffer.parts, arrival)
        finally:
            # With no validator, a chunk that is evicted before its turn cannot be had again.
            precious = run.comes_whole and not record.spliceable
            buffer.settle(keep_in_memory=not stored or precious)
            run.trim()
            self._forget_if_spent(run)

    def ended(self, run: Run) -> None:
        record, state = run.record, run.errand.subject.state
        if run.failure is Interruption.CHANGED:
            state.superseded = record.is_joinable
        length = record.length
        whole = length is not None and run.failed_at >= chunk_count(length, self._size)
        if run.failure is Interruption.CHANGED or not (whole or record.is_joinable):
            self._catalog.drop(state, record)
        elif run.began_unsized:
            self._store.save_record(record)
            self._catalog.note_kind(run.errand.subject, record, comes_whole=True)
        self._forget_if_spent(run)

    def _room_for(self, record: Record) -> int:
        """A short-lived body of unstated length is a live segment, or else a stream with no end."""
        live = record.length is None and record.freshness.lifetime <= _SHORT_LIVED
        return min(self.room, _LONGEST_LIVE) if live else self.room

    def _new_run(self, errand: Errand, record: Record, chunks: range, cursor: int) -> Run:
        run = Run(errand, record, chunks, self._size, self.memory)
        run.storing = not run.comes_whole or (record.length or 1) <= self.room
        self._runs.setdefault(record, []).append(run)
        self.join(errand, run, cursor)
        return run

    def _forget_if_spent(self, run: Run) -> None:
        if run.is_spent and run in (runs := self._runs.get(run.record, [])):
            runs.remove(run)
            if not runs:
                del self._runs[run.record]
