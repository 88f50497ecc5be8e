"""An edge's stream to one mapping shard."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable, Sequence
from itertools import count

import grpc

from coopcache.config import Endpoint
from coopcache.config.mapping import MappingSettings
from coopcache.generated import mapping_pb2 as pb
from coopcache.generated.mapping_pb2_grpc import MappingStub
from coopcache.ids import ChunkId
from coopcache.model.round_trip import RoundTrip
from coopcache.process.trust import Trust
from coopcache.ring import Ring
from coopcache.rpc import transport
from coopcache.rpc.mapping_wire import unpack_locations
from edge_node.control.shard_outbox import MAX_LOOKUPS, MAX_NOTICES, Outbox, Query, Reply

_Stream = grpc.aio.StreamStreamCall
_POLL = 0.002
_PROMPTLY = 0.002
_WHILE_BUSY = 0.01
log = logging.getLogger(__name__)


class ShardLink:
    """An unbroken stream delivers everything, and a new one starts from the inventory.

    So nothing is acknowledged or sent twice, and nothing is queued while there is no stream.
    """

    def __init__(
        self,
        name: str,
        endpoint: str,
        settings: MappingSettings,
        on_ring: Callable[["ShardLink", pb.Answer], None],
    ) -> None:
        self.name = name
        self.endpoint = endpoint
        self.outbox: Outbox | None = None
        """None until a stream has been answered."""
        self.responsive = False
        self.told: Ring | None = None
        """The ring under which this stream has carried the whole inventory."""
        self.round_trips = RoundTrip()
        self._pinged_at: deque[float] = deque()
        self._last_pong = -math.inf, math.inf
        """When the last ping was answered, and how long it took."""
        self._settings = settings
        self._on_ring = on_ring
        self._loop = asyncio.get_running_loop()
        self._ids = count(1)
        self._unanswered: dict[int, Query] = {}
        self._due = asyncio.Event()
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = 0.0
        self._last_asked = self._asked_before = -math.inf
        self._silent_pings = 0
        self._complained = False
        # Daemons start in any order, so at first a shard's silence is no news.
        self._expected_by = self._loop.time() + settings.edge_timeout

    @property
    def patience(self) -> float:
        """How long urgent news should wait for a lookup to ride with: longer, if one is likely."""
        busy = self._loop.time() - self._asked_before < 3 * _WHILE_BUSY
        return _WHILE_BUSY if busy else _PROMPTLY

    @property
    def _deadline(self) -> float:
        return self.round_trips.deadline(self._settings.lookup_timeout)

    def ask(self, outbox: Outbox, chunks: Sequence[ChunkId], counted: bool) -> Reply:
        """The reply is None if the deadline passes or the stream breaks."""
        query = outbox.queries[-1] if outbox.queries else None
        if not query or query.counted != counted or len(query.chunks) + len(chunks) > MAX_LOOKUPS:
            number = next(self._ids)
            self._asked_before, self._last_asked = self._last_asked, self._loop.time()
            deadline = self._loop.call_later(self._deadline, self._overdue)
            query = self._unanswered[number] = Query(number, counted, deadline)
            outbox.queries.append(query)
            self._due.set()
        reply: Reply = self._loop.create_future()
        query.join(chunks, reply)
        return reply

    def send_within(self, seconds: float) -> None:
        """Lets the outbox wait that long for a lookup to ride with."""
        at = self._loop.time() + seconds
        if self._alarm:
            if self._alarm_at <= at:
                return
            self._alarm.cancel()
        self._alarm, self._alarm_at = self._loop.call_later(seconds, self._due.set), at

    def send_now(self) -> None:
        self._due.set()

    async def counts_sent(self) -> None:
        """Waits until the next batch can carry all that is left, or the shard is skipped."""
        while self.responsive and self.outbox and len(self.outbox.counts) > MAX_NOTICES:
            await asyncio.sleep(_POLL)

    async def round_trip(self) -> None:
        """Waits until the shard has applied the next batch, or the stream has ended."""
        if outbox := self.outbox:
            outbox.ping, number = True, outbox.pings_sent + 1
            self._due.set()
            while self.outbox is outbox and outbox.pings_answered < number:
                await asyncio.sleep(_POLL)

    async def run(self, edge: pb.Edge, trust: Trust) -> None:
        async with transport.channel(Endpoint.parse(self.endpoint), trust) as channel:
            stub = MappingStub(channel)
            while True:
                stream = stub.Attach(metadata=transport.metadata(trust))
                cause = ""
                try:
                    await self._converse(stream, edge)
                except* TimeoutError:
                    cause = "it has fallen silent"
                except* ValueError:
                    cause = "its answer cannot be read; run one release on every node"
                except* (grpc.aio.AioRpcError, asyncio.InvalidStateError):
                    pass  # The stream's status has the cause.
                finally:
                    stream.cancel()
                    self.outbox = self.told = None
                    self._give_up()
                self._complain(cause or await stream.details() or "it ended the stream")
                await asyncio.sleep(self._settings.ping_interval / 4)

    async def _converse(self, stream: "_Stream[pb.Batch, pb.Answer]", edge: pb.Edge) -> None:
        async with asyncio.timeout(self._settings.edge_timeout):
            await stream.write(pb.Batch(edge=edge, ping=True))
            greeting = await stream.read()
        if not isinstance(greeting, pb.Answer):
            return
        log.info("attached to mapping server %s", self.name)
        self._complained, self._expected_by = False, 0.0
        self.outbox = outbox = Outbox()
        self._receive(greeting)
        # The greeting's time includes connecting, so a ping measures the link at once.
        self._pinged_at.clear()
        outbox.ping = True
        self._due.set()
        async with asyncio.TaskGroup() as group:
            helpers = [
                group.create_task(work)
                for work in (self._write(stream, outbox), self._ping(outbox))
            ]
            while isinstance(answer := await stream.read(), pb.Answer):
                if answer.HasField("ring"):
                    outbox.pings_answered += 1
                    self._measure()
                self._receive(answer)
            for helper in helpers:
                helper.cancel()

    async def _write(self, stream: "_Stream[pb.Batch, pb.Answer]", outbox: Outbox) -> None:
        while True:
            await self._due.wait()
            if self._alarm:
                self._alarm.cancel()
                self._alarm = None
            batch = outbox.take()
            if not outbox.overflowing:
                self._due.clear()
            if batch.ping:
                self._pinged_at.append(self._loop.time())
            if batch.ByteSize():
                await stream.write(batch)

    async def _ping(self, outbox: Outbox) -> None:
        interval = self._settings.ping_interval
        # Counting pings rather than seconds does not blame the shard for a pause of our own.
        while self._silent_pings * interval < self._settings.edge_timeout:
            await asyncio.sleep(interval)
            if self._silent_pings * interval >= self._deadline:
                self._overdue()
            self._silent_pings += 1
            outbox.ping = True
            self._due.set()
        raise TimeoutError

    def _measure(self) -> None:
        """A shard that thaws answers its pings late and all at once, which is not the link."""
        if self._pinged_at:
            now, (then, before) = self._loop.time(), self._last_pong
            self._last_pong = now, now - self._pinged_at.popleft()
            if now - then > _WHILE_BUSY:
                self.round_trips.sample(min(before, self._last_pong[1]))

    def _receive(self, answer: pb.Answer) -> None:
        # Even a late answer shows that the shard is back.
        self.responsive, self._silent_pings = True, 0
        if query := self._unanswered.get(answer.id):
            query.settle(unpack_locations(answer))
            del self._unanswered[answer.id]
        if answer.HasField("ring"):
            self._on_ring(self, answer)

    def _overdue(self) -> None:
        log.debug("mapping server %s missed a deadline, and is skipped until it answers", self.name)
        self._give_up()

    def _give_up(self) -> None:
        self.responsive = False
        for query in self._unanswered.values():
            query.settle(None)
        self._unanswered.clear()
        if self.outbox:
            self.outbox.queries.clear()
            self.outbox.ping = True
            self._due.set()

    def _complain(self, cause: str) -> None:
        if not self._complained and self._loop.time() >= self._expected_by:
            log.warning("mapping server %s is skipped until it answers: %s", self.name, cause)
            self._complained = True
