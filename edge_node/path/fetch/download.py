"""Fetches a run, leg by leg. What a leg leaves undone, for whatever cause, is planned again."""

import asyncio
from collections.abc import Coroutine
from contextlib import closing
from typing import Any, Protocol

from xxhash import xxh3_128

from coopcache.ids import chunk_count
from edge_node.http.ranges import ENDLESS, Span
from edge_node.outcomes import Interruption, Source
from edge_node.path.fetch.checks import check_version
from edge_node.path.fetch.chunk_buffer import ChunkBuffer
from edge_node.path.fetch.network import Network
from edge_node.path.fetch.run import Failure, Run
from edge_node.path.fetch.setback import Cause, Setback
from edge_node.path.plan.source_order import Leg, Way
from edge_node.upstream.reply import Reply, UpstreamError

# The pause before each further try at an origin that has brought nothing. There are several,
# since another replica may have our version.
_BACKOFF = (0.05, 0.25)
# One that goes away in mid-transfer may be restarting, and a viewer has much to lose.
_PATIENT_BACKOFF = (0.5, 1.5)
_LONGEST_RETRY_AFTER = 10.0
_SOME_PROGRESS = 8 * 1024


class Registry(Protocol):
    """What a download needs from the others, and from the store."""

    def window(self, run: Run) -> int: ...

    def is_supplied(self, run: Run, index: int) -> bool: ...

    def take_whole(self, run: Run, leg: Leg, reply: Reply) -> bool: ...

    async def keep(self, run: Run, buffer: ChunkBuffer) -> None: ...

    def ended(self, run: Run) -> None: ...


class Download:
    def __init__(self, run: Run, network: Network, registry: Registry) -> None:
        self._run, self._errand, self._record = run, run.errand, run.record
        self._network, self._registry = network, registry
        self._size = network.chunk_size
        self._tasks: set[asyncio.Task[None]] = set()
        self._fruitless = 0
        self._digest = None if run.record.is_joinable else xxh3_128()
        """Of all that has been read, where no validator can vouch for a second transfer."""

    def start(self, opened: tuple[Leg, Reply] | None = None) -> None:
        """`opened` is a first leg whose reply has been checked."""
        run, length = self._run, self._record.length
        start = run.first * self._size
        end = ENDLESS if length is None else min(run.stop * self._size, length)
        if opened:
            leg, reply = opened
            leg = leg._replace(start=start, end=end if reply.end is None else min(reply.end, end))
            self._spawn(self._bring(Span(start, leg.end), leg, reply))
            start = leg.end
        if start < end or not opened:
            self._spawn(self._bring(Span(start, end)))

    async def _bring(self, span: Span, leg: Leg | None = None, reply: Reply | None = None) -> None:
        while leg or (leg := await self._plan(span)):
            reached, setback = await self._fetch(leg, reply)
            if setback and (failure := await self._recover(leg, reached, setback)):
                return self._stop(failure)
            if not setback and leg.way is Way.ORIGIN:
                self._fruitless = 0
            span, leg, reply = Span(reached, span.end), None, None
            if reached >= span.end or reached == self._record.length:
                break
        return None

    async def _plan(self, span: Span) -> Leg | None:
        """Starts all legs but the last, which is the caller's."""
        run = self._run
        if not await self._is_wanted(span.start // self._size):
            return None
        if not (legs := await self._errand.plan(self._record, span, self._registry.window(run))):
            return None
        *others, last = legs
        for leg in legs:
            if leg.is_loan:
                run.granted = max(run.granted, chunk_count(leg.end, self._size))
        for leg in others:
            self._spawn(self._bring(Span(leg.start, leg.end), leg))
        return last

    async def _fetch(self, leg: Leg, reply: Reply | None) -> tuple[int, Setback | None]:
        """Says which byte it reached, and why not the leg's end."""
        errand, record = self._errand, self._record
        if reply is None:
            found = await errand.open(record, leg, errand.request.shared_fields())
            if isinstance(found, Setback):
                return leg.start, found
            if setback := check_version(found, errand.subject, record, self._size):
                found.close()
                return leg.start, setback
            if found.status == 200 and self._registry.take_whole(self._run, leg, found):
                self._stop(None)
                return leg.start, None
            reply = found
            reply.end = record.length if reply.end is None else reply.end
        with closing(reply):
            try:
                setback = await self._pour(leg, reply)
            except UpstreamError as error:
                # A traceback would hold the frames that hold the buffers, and so their memory.
                cause = Cause.BEHIND if reply.abandoned else Cause.BROKEN
                setback = Setback(cause, error.with_traceback(None))
        reached = max(leg.start, reply.position)
        if not (setback or leg.is_loan) and reached < min(leg.end, leg.start + _SOME_PROGRESS):
            trickle = UpstreamError("the origin sends too little at a time")
            ends_a_chunk = reached % self._size == 0 or reached == record.length
            setback = None if ends_a_chunk else Setback(Cause.BROKEN, trickle)
        return reached, setback

    async def _pour(self, leg: Leg, reply: Reply) -> Setback | None:
        run, record, size = self._run, self._record, self._size
        if reply.status == 206 and reply.content_length is None:
            # Whether it agrees with its Content-Range shows only at its end.
            await reply.receive_all()
        if self._digest and leg.start and not await self._repeats(reply, leg.start):
            return Setback(Cause.OTHER_VERSION)
        await reply.skip_to(leg.start)
        end = leg.end if reply.end is None else min(leg.end, reply.end)
        index = leg.start // size
        while await self._is_wanted(index):
            ahead = range(index, run.stop)
            if not leg.is_loan and self._errand.peers_hold_what_follows(record, ahead, leg):
                return Setback(Cause.OUTDONE)
            if failure := await self._fill(index, min((index + 1) * size, end), reply):
                self._stop(failure)
            index += 1
            if reply.position >= end or reply.position == record.length:
                break
        return None

    async def _repeats(self, reply: Reply, offset: int) -> bool:
        """Whether a second transfer begins with the bytes that the first one brought."""
        digest = xxh3_128()
        while reply.position < offset and (piece := await reply.read(offset - reply.position)):
            digest.update(piece)
        return self._digest is not None and digest.digest() == self._digest.digest()

    async def _fill(self, index: int, end: int, reply: Reply) -> Failure | None:
        run, record, base = self._run, self._record, index * self._size
        # Memory is asked for after the first byte, so that a silent origin holds none.
        piece = await reply.read(end - reply.position) if reply.position < end else b""
        buffer = await run.room_for(index)
        reply.make_room_until(end)
        while piece:
            if self._digest:
                self._digest.update(piece)
            buffer.add(reply.position - len(piece) - base, piece, reply.source)
            piece = await reply.read(end - reply.position) if reply.position < end else b""
        if record.length is None and buffer.received < buffer.size:
            if reply.asked and reply.position == reply.asked.end and reply.via is not Source.PEER:
                self._errand.subject.state.ranges_mislead = True
                return Interruption.CHANGED
            record.length = reply.position
        elif buffer.received < buffer.size or buffer.complete:
            return None
        buffer.finish(with_checksums=not record.spliceable)
        keeping = self._network.tasks.spawn(self._registry.keep(run, buffer))
        if run.comes_whole:
            # With no reader to set the pace, the disk must.
            await asyncio.shield(keeping)
        return None

    async def _recover(self, leg: Leg, reached: int, setback: Setback) -> Failure | None:
        """None if the rest is worth planning again."""
        record, cause = self._record, setback.cause
        if self._digest:
            if cause is Cause.OTHER_VERSION or record.status != 200 or not reached:
                failed = leg.way is Way.ORIGIN and cause is Cause.BROKEN
                return setback.as_error() if failed else Interruption.CHANGED
            self._errand.ranged = False
        progressed = reached - leg.start >= _SOME_PROGRESS
        if leg.is_loan or not progressed:
            self._errand.learn(leg._replace(start=reached), setback)
        if leg.is_loan or cause is Cause.OUTDONE:
            return None
        if not self._run.cursors and not self._run.comes_whole:
            return Interruption.DECLINED  # Whoever comes later has all its tries before it.
        if setback.origin_is_silent and (leg.way is Way.PARENT or not progressed):
            return setback.as_error()
        if leg.way is Way.PARENT:
            return None
        if cause is Cause.OTHER_VERSION:
            self._network.metrics.origin_errors["changed"].inc()
        self._fruitless = 0 if progressed else self._fruitless + 1
        self._errand.subject.state.gaps_unshared |= cause is Cause.UNSHARED
        too_long = (setback.retry_after or 0) > _LONGEST_RETRY_AFTER
        if cause in (Cause.DENIED, Cause.UNSHARED) or too_long:
            return Interruption.DECLINED
        if self._fruitless > len(_BACKOFF):
            failures: dict[Cause, Failure] = {
                Cause.OTHER_VERSION: Interruption.CHANGED,
                Cause.BROKEN: setback.as_error(),
            }
            return failures.get(cause, Interruption.DECLINED)
        if cause is Cause.BROKEN and self._fruitless:
            await asyncio.sleep(self._pause(setback, brought_nothing=reached == leg.start))
        return None

    def _pause(self, setback: Setback, *, brought_nothing: bool) -> float:
        gone = brought_nothing and setback.retry_after is None and self._run.next > self._run.first
        pauses = _PATIENT_BACKOFF if gone else _BACKOFF
        return max(setback.retry_after or 0, pauses[self._fruitless - 1])

    async def _is_wanted(self, index: int) -> bool:
        run = self._run
        if not await run.is_wanted(index, self._network.limits.read_ahead):
            return False
        if index >= max(run.next, run.granted) and self._registry.is_supplied(run, index):
            run.stop = index
            run.changed.notify()
        return index < run.stop

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = self._network.tasks.spawn(work)
        self._tasks.add(task)
        task.add_done_callback(self._done)

    def _done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and task.exception():
            self._stop(UpstreamError("the edge failed while it fetched the object"))
        elif not self._tasks:
            self._stop(None)

    def _stop(self, failure: Failure | None) -> None:
        if not self._run.ended:
            self._run.end(failure)
            self._registry.ended(self._run)
        for task in self._tasks - {asyncio.current_task()}:
            task.cancel()
