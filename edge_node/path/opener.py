"""The first request for an object, or its revalidation: one for all viewers and all chunks."""

import asyncio
import time
from typing import NamedTuple

from coopcache.process.daemon import Background
from edge_node.http.conditions import CONDITIONS
from edge_node.http.ranges import Span, range_field
from edge_node.outcomes import NotStored, Source
from edge_node.path.ask import Ask, Declined, Role
from edge_node.path.catalog import Catalog
from edge_node.path.describe import conditions_for, confirm, describe
from edge_node.path.fill import Fill
from edge_node.path.filler import Filler
from edge_node.path.resource import Resource
from edge_node.path.search import Network, Search
from edge_node.store.record import Record
from edge_node.upstream.reply import Reply, UpstreamError

_MOST_REQUESTS = 6
_ORIGIN_TROUBLE = (500, 502, 503, 504)


class Opened(NamedTuple):
    record: Record
    fill: Fill | None = None
    collapsed: bool = False


class Unshared(NamedTuple):
    """A reply that only its own request may see."""

    reply: Reply
    reason: NotStored


_Outcome = Opened | Unshared | UpstreamError


class Opening(NamedTuple):
    task: asyncio.Task[_Outcome]
    search: Search


class _Attempt(NamedTuple):
    ask: Ask
    position: int
    stale: Record | None
    search: Search
    fields: dict[str, str]
    conditions: dict[str, str]


def is_fresh(ask: Ask, record: Record, grace: float = 0) -> bool:
    """A reply that the origin gave after the request arrived will do, however short its life."""
    age = time.time() - record.born
    return ask.wishes.allow(record.freshness, age, grace) or record.validated_at >= ask.arrived


def serves_on_error(record: Record) -> bool:
    age = time.time() - record.born
    return age < record.freshness.lifetime + record.freshness.on_error


class Opener:
    def __init__(
        self, network: Network, catalog: Catalog, filler: Filler, tasks: Background
    ) -> None:
        self._network, self._catalog = network, catalog
        self._filler, self._tasks = filler, tasks
        self._openings: dict[tuple[Resource, str], Opening] = {}

    def under_way(self, ask: Ask) -> Opening | None:
        return self._openings.get((ask.resource, ask.resource.variant(ask.fields)))

    async def open(self, ask: Ask, index: int, stale: Record | None) -> Opened | Unshared:
        # Twice: the first reply may only teach us what it varies on, or predate this request.
        for _ in range(2):
            opening = self.under_way(ask)
            if opening is None or ask.resource.solo:
                break
            if ask.role is Role.BORROWER and opening.search.borrowing:
                raise Declined
            shared = await asyncio.shield(opening.task)
            if isinstance(shared, UpstreamError):
                raise shared
            if isinstance(shared, Unshared):
                break
            stale = ask.resource.select(ask.fields)
            if stale is shared.record and is_fresh(ask, stale):
                return shared._replace(collapsed=True)
        task = self.begin(ask, index, stale)
        try:
            outcome = await asyncio.shield(task)
        except asyncio.CancelledError:
            task.add_done_callback(discard_unshared)
            raise
        if isinstance(outcome, UpstreamError):
            raise outcome
        return outcome

    def begin(self, ask: Ask, index: int, stale: Record | None) -> asyncio.Task[_Outcome]:
        """The work is a task of its own, so that it outlasts the viewer who began it."""
        fields = ask.shared_fields()
        conditions = conditions_for(stale, ask.target) if stale else {}
        if stale is None and ask.role is Role.CHILD:
            conditions = {name: ask.fields[name] for name in CONDITIONS if name in ask.fields}
        if ask.resource.superseded or self._catalog.is_suspect(ask.target.key):
            fields["cache-control"] = "no-cache"
        # Peers' copies are no newer than ours, and cannot give the origin's own word.
        sideways = not (stale or conditions or "no-cache" in fields.get("cache-control", ""))
        chunk = self._catalog.likely_chunk(ask, index)
        search = Search(self._network, ask, chunk, sideways=sideways)
        key = (ask.resource, ask.resource.variant(ask.fields))
        task = self._tasks.spawn(
            self._run(key, _Attempt(ask, index, stale, search, fields, conditions))
        )
        self._openings.setdefault(key, Opening(task, search))
        return task

    async def _run(self, key: tuple[Resource, str], attempt: _Attempt) -> _Outcome:
        try:
            outcome = await self._request(attempt)
            if isinstance(outcome, Opened) and not is_fresh(attempt.ask, record := outcome.record):
                # A peer lent a stale copy, and only the validator needs to reach the origin.
                conditions = conditions_for(record, attempt.ask.target)
                again = await self._request(attempt._replace(stale=record, conditions=conditions))
                if not isinstance(again, Opened) or again.record is not record:
                    return again
            return outcome
        except UpstreamError as error:
            return error
        finally:
            if key in self._openings and self._openings[key].search is attempt.search:
                del self._openings[key]

    async def _request(self, attempt: _Attempt) -> Opened | Unshared:
        ask, index, stale, search, fields, conditions = attempt
        size = self._network.chunk_size
        ranged = True
        for _ in range(_MOST_REQUESTS):
            span = Span(index * size, (index + 1) * size)
            wanted = {"range": range_field(span)} if ranged else {}
            reply = await search.next(fields | conditions | wanted)
            if reply.status in _ORIGIN_TROUBLE and stale and serves_on_error(stale):
                reply.close()
                raise UpstreamError(f"the origin answered {reply.status}")
            if reply.status == 304 and stale and conditions:
                reply.close()
                if confirm(stale, ask, reply):
                    self._catalog.confirmed(stale)
                    return Opened(stale)
                conditions = {}
            elif ranged and (reply.status == 416 or not reply.covers(span.start)):
                reply.close()
                # Past the end, the first chunk tells the length. An empty object has no range.
                index, ranged = (0, index > 0) if reply.status == 416 else (index, False)
            elif outcome := self._accept(ask, index, stale, search, reply):
                return outcome
            else:
                reply.close()
                ranged = False
        raise UpstreamError("the origin's replies do not match what was asked")

    def _accept(
        self, ask: Ask, index: int, stale: Record | None, search: Search, reply: Reply
    ) -> Opened | Unshared | None:
        """None if the object must be asked for whole."""
        if not reply.covers(index * self._network.chunk_size):
            return None
        record = describe(ask, reply)
        if isinstance(record, Record) and not record.spliceable:
            if reply.is_partial:
                return None
            if (record.length or 0) > max(self._filler.room, self._network.chunk_size):
                record = NotStored.TOO_LARGE
        if isinstance(record, NotStored):
            if record is not NotStored.AUTHORIZATION and reply.status != 304:
                # After an error, the next reply may well be the one that a crowd is waiting for.
                ask.resource.solo = reply.status < 400
                # A refusal may be of this viewer alone, who must not be able to evict for all.
                if stale and (reply.status < 300 or reply.status in (404, 410)):
                    ask.resource.superseded = True
                    self._catalog.drop(ask.resource, stale)
            return Unshared(reply, record)
        if reply.via is Source.PEER or reply.source is Source.PEER:
            record.validated_at = 0
        record = self._catalog.install(ask, record)
        return Opened(record, self._filler.adopt(ask, record, index, search, reply))


def discard_unshared(task: asyncio.Task[_Outcome]) -> None:
    if (
        not task.cancelled()
        and not task.exception()
        and isinstance(left := task.result(), Unshared)
    ):
        left.reply.close()
