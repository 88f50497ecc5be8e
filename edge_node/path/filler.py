"""Fetches missing chunks, once however many viewers want them, and checks what comes back."""

from coopcache.process.daemon import Background
from edge_node.http.ranges import Span, range_field
from edge_node.outcomes import Source
from edge_node.path.ask import Ask, Changed, Declined, Role
from edge_node.path.catalog import Catalog
from edge_node.path.demand import Demand
from edge_node.path.describe import describe
from edge_node.path.fill import Fill
from edge_node.path.memory import FillMemory
from edge_node.path.search import Network, Search
from edge_node.path.transfer import Transfer
from edge_node.store.record import Record
from edge_node.store.store import Store
from edge_node.upstream.reply import Reply, UpstreamError

# Fruitless tries at the origin. More than one, since another replica may have our version.
_TRIES = 3
_MOST_REQUESTS = 128
# An object that only comes whole is stored if it takes at most this share of the store.
_LARGEST_WHOLE = 0.9


class Filler:
    def __init__(
        self,
        network: Network,
        store: Store,
        catalog: Catalog,
        demand: Demand,
        memory: FillMemory,
        read_ahead: int,
        tasks: Background,
    ) -> None:
        self.fills: dict[tuple[Record, int], Fill] = {}
        self.transfers: dict[Record, Transfer] = {}
        self.joined: dict[Ask, Transfer] = {}
        """The transfer that each request is reading."""
        self.room = int(store.policy.capacity * _LARGEST_WHOLE)
        self.memory, self.read_ahead = memory, read_ahead
        self._network, self._store, self._catalog = network, store, catalog
        self._demand, self._tasks = demand, tasks
        self._chunk_size = network.chunk_size

    def start(self, ask: Ask, record: Record, index: int) -> Fill:
        size = record.chunk_length(index, self._chunk_size)
        search = Search(self._network, ask, record.chunk(index), size=size, version=record.version)
        return self._launch(ask, record, index, search, None)

    def adopt(
        self, ask: Ask, record: Record, index: int, search: Search, reply: Reply
    ) -> Fill | None:
        """Takes over the reply from which the record was made."""
        if reply.status != 206:
            if not record.fits_one_chunk(self._chunk_size):
                self._begin_transfer(ask, record, index, search, reply)
                return None
            index = 0
        if (record, index) in self.fills or self._store.holds(record, index):
            reply.close()
            return None
        return self._launch(ask, record, index, search, reply)

    def join(self, ask: Ask, transfer: Transfer, index: int) -> None:
        if self.joined.get(ask) is not transfer and not ask.finished:
            self.leave(ask)
            self.joined[ask] = transfer
            transfer.advance(ask, index)

    def leave(self, ask: Ask) -> None:
        if transfer := self.joined.pop(ask, None):
            transfer.leave(ask)

    def _launch(
        self, ask: Ask, record: Record, index: int, search: Search, reply: Reply | None
    ) -> Fill:
        self.fills[record, index] = fill = Fill(
            record, index, self._chunk_size, ask.token, self.memory
        )
        fill.borrowing = search.borrowing
        self._tasks.spawn(self._run(fill, ask, search, reply))
        return fill

    async def _run(self, fill: Fill, ask: Ask, search: Search, reply: Reply | None) -> None:
        stored = False
        error: Exception | None = None
        try:
            waited = await fill.reserve(at_once=ask.role is Role.BORROWER)
            if waited and _is_abandoned(fill, ask):
                if reply:
                    reply.close()
            elif await self._receive(fill, ask, search, reply):
                fill.finish()
                stored = await self._keep(fill, search)
        except (UpstreamError, Changed, Declined) as failure:
            error = failure
            if isinstance(failure, Changed):
                ask.resource.superseded = fill.record.spliceable
                self._catalog.drop(ask.resource, fill.record)
        finally:
            del self.fills[fill.record, fill.index]
            fill.settle(keep_in_memory=fill.complete and not stored, error=error)

    async def _keep(self, fill: Fill, search: Search) -> bool:
        put, arrival = self._store.put, search.arrival
        if await put(fill.record, fill.index, fill.parts, arrival):
            return True
        # The disk is a better place for what slow viewers have yet to read than the origin.
        return self.memory.is_crowded_by_slow_viewers and await put(
            fill.record, fill.index, fill.parts, arrival._replace(required=True)
        )

    async def _receive(self, fill: Fill, ask: Ask, search: Search, reply: Reply | None) -> bool:
        """False if the origin sent the whole object, which a transfer has taken over."""
        record, tries, ranged = fill.record, _TRIES, True
        for _ in range(_MOST_REQUESTS):
            reached, checked = fill.received, reply is not None
            if reply is None:
                missing = Span(fill.start + reached, fill.start + fill.size)
                wanted = {"range": range_field(missing)} if ranged and fill.size else {}
                reply = await search.next(ask.shared_fields() | wanted)
                fill.borrowing = False
            try:
                if not checked:
                    ranged = reply.via is not Source.ORIGIN or reply.covers(missing.start)
                    self._check(ask, record, reply, missing.start)
                self._demand.chunk(ask, record, fill.index, search.location is not None)
                if reply.status != 206 and not record.fits_one_chunk(self._chunk_size):
                    self._begin_transfer(ask, record, fill.index, search, reply)
                    reply = None
                    return False
                await fill.pour(reply)
                if fill.received == fill.size:
                    return True
            except (UpstreamError, Changed) as error:
                assert reply
                search.failed(reply)
                if not record.spliceable:
                    raise error if reply.via is Source.ORIGIN else Changed from None
                tries -= reply.via is Source.ORIGIN and fill.received == reached
                if not tries or _is_abandoned(fill, ask):
                    raise
            finally:
                if reply:
                    reply.close()
                reply = None
        raise UpstreamError("the origin sends too little at a time")

    def _check(self, ask: Ask, record: Record, reply: Reply, offset: int) -> None:
        if reply.status >= 500:
            raise UpstreamError(f"the origin answered {reply.status}")
        if not reply.covers(offset):
            raise UpstreamError("the origin sent another range than was asked for")
        if reply.status in (200, 206):
            sent = describe(ask, reply)
            if not isinstance(sent, Record):
                raise Declined
            if sent.same_content(record) and sent.variant == record.variant:
                return
        elif reply.status not in (404, 410, 416):
            # A refused token or a redirect concerns this viewer, not the object.
            raise Declined
        if reply.via is Source.ORIGIN:
            self._network.metrics.origin_errors["changed"].inc()
        raise Changed

    def _begin_transfer(
        self, ask: Ask, record: Record, index: int, search: Search, reply: Reply
    ) -> None:
        if not record.whole_only:
            record.whole_only = True
            self._store.save_record(record)
        transfer = self.transfers.get(record)
        if transfer and transfer.reaches(index):
            reply.close()
        else:
            self.transfers[record] = transfer = Transfer(
                record, ask.token, self.room, self.read_ahead
            )
            self._tasks.spawn(self._run_transfer(transfer, ask, search, reply))
        self.join(ask, transfer, index if record.length is not None else 0)

    async def _run_transfer(
        self, transfer: Transfer, ask: Ask, search: Search, reply: Reply
    ) -> None:
        record = transfer.record
        try:
            await transfer.run(reply, self._store, self.memory, self._chunk_size, search.arrival)
        finally:
            if self.transfers.get(record) is transfer:
                del self.transfers[record]
            if not transfer.whole and (record.length is None or not record.spliceable):
                self._catalog.drop(ask.resource, record)


def _is_abandoned(fill: Fill, ask: Ask) -> bool:
    """Such a fill must not keep memory from viewers who are still there."""
    return ask.finished and not fill.changed.is_awaited
