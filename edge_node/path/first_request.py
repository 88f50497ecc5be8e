"""The request that describes a new or stale object, shared by all who wait for that object.

Its reply is also the object's first download.
"""

import asyncio
import time
from typing import NamedTuple

from coopcache.ids import chunk_count
from edge_node.catalog.catalog import Catalog
from edge_node.catalog.describe import REFUSALS_OF_A_RANGE, conditions_for, confirm, describe
from edge_node.catalog.key_state import KeyState
from edge_node.http.conditions import CONDITIONS
from edge_node.http.freshness import Wishes
from edge_node.http.ranges import Span, range_field
from edge_node.outcomes import NotStored, Source
from edge_node.path.deliver.output import Verdict
from edge_node.path.fetch.checks import check_place, ignores_ranges, retry_after
from edge_node.path.fetch.downloads import Downloads
from edge_node.path.fetch.errand import Errand
from edge_node.path.fetch.network import Network
from edge_node.path.fetch.setback import Cause, Setback
from edge_node.path.plan.source_order import Leg, Way
from edge_node.path.request import CacheRequest, Role
from edge_node.store.record import Record
from edge_node.upstream.reply import Reply, UpstreamError

_MOST_ORIGIN_REQUESTS = 6
_MOST_REQUESTS = 32
_ORIGIN_TROUBLE = (500, 502, 503, 504)
_LONGEST_RESPITE = 60.0
_MAY_REFUSE_OUR_CONDITIONS = (400, 412, 501)


class Described(NamedTuple):
    record: Record
    collapsed: bool = False


class Unshared(NamedTuple):
    """A reply that only its own request may see."""

    reply: Reply
    reason: NotStored
    verdict: Verdict


Outcome = Described | Unshared | UpstreamError | None
"""None: no reply could be placed in the object."""


class FirstRequest(NamedTuple):
    task: asyncio.Task[Outcome]
    errand: Errand


def is_fresh(request: CacheRequest, record: Record, wishes: Wishes, grace: float = 0) -> bool:
    """A reply that the origin gave after the request arrived will do, however short its life."""
    age = time.time() - record.born
    return wishes.allow(record.freshness, age, grace) or record.validated_at >= request.arrived


def serves_on_error(record: Record) -> bool:
    age = time.time() - record.born
    return age < record.freshness.lifetime + record.freshness.on_error


class FirstRequests:
    def __init__(self, network: Network, catalog: Catalog, downloads: Downloads) -> None:
        self._network, self._catalog, self._downloads = network, catalog, downloads
        self._size = network.chunk_size
        self._under_way: dict[tuple[KeyState, str], FirstRequest] = {}

    def under_way(self, errand: Errand) -> FirstRequest | None:
        return self._under_way.get(_key(errand))

    async def share(
        self, errand: Errand, span: Span, stale: Record | None, wishes: Wishes
    ) -> Outcome:
        request, state = errand.request, errand.subject.state
        # Twice: the first reply may only teach us what it varies on, or predate this request.
        for _ in range(2):
            other = self.under_way(errand)
            if other is None or state.solo:
                break
            if request.must_not_wait_for_loans and other.errand.borrowing:
                return None
            other.errand.awaited_by(errand)
            shared = await asyncio.shield(other.task)
            if isinstance(shared, UpstreamError):
                return shared
            if not isinstance(shared, Described):
                break
            stale = state.select(request.fields)
            if stale is shared.record and is_fresh(request, stale, wishes):
                return shared._replace(collapsed=True)
        task = self._begin(errand, span, stale)
        try:
            return await asyncio.shield(task)
        except asyncio.CancelledError:
            task.add_done_callback(_discard_unshared)
            raise

    def begin_unattended(self, errand: Errand, span: Span, stale: Record) -> None:
        self._begin(errand, span, stale).add_done_callback(_discard_unshared)

    def _begin(self, errand: Errand, span: Span, stale: Record | None) -> asyncio.Task[Outcome]:
        """The work is a task of its own, so that it outlasts the viewer who began it."""
        key = _key(errand)
        task = self._network.tasks.spawn(self._run(key, errand, span, stale))
        self._under_way.setdefault(key, FirstRequest(task, errand))
        return task

    async def _run(
        self, key: tuple[KeyState, str], errand: Errand, span: Span, stale: Record | None
    ) -> Outcome:
        request = errand.request
        try:
            found = await self._ask(errand, span, stale)
            if isinstance(found, Described) and not is_fresh(request, found.record, request.wishes):
                # A peer lent a stale copy, and only the validator needs to reach the origin.
                return await self._ask(errand, span, found.record)
            return found
        finally:
            if key in self._under_way and self._under_way[key].errand is errand:
                del self._under_way[key]

    async def _ask(self, errand: Errand, span: Span, stale: Record | None) -> Outcome:
        request, subject, size = errand.request, errand.subject, self._size
        fields, conditions = request.shared_fields(), _conditions(request, stale)
        outdated = subject.state.superseded or (stale and request.is_beyond(stale))
        if outdated or self._catalog.is_suspect(request.target.key):
            fields["cache-control"] = "no-cache"
        # Peers' copies are no newer than ours, and cannot give the origin's own word.
        sideways = not (stale or conditions or "no-cache" in fields.get("cache-control", ""))
        guess, origin_requests = self._catalog.guess(subject), 0
        for _ in range(_MOST_REQUESTS):
            legs = await errand.plan(guess, span, self._downloads.window() if sideways else 0)
            if not legs:
                break
            origin_requests += legs[0].way is Way.ORIGIN
            if origin_requests > _MOST_ORIGIN_REQUESTS:
                break
            reply = await errand.open(guess, legs[0], fields | conditions)
            if isinstance(reply, Setback):
                if legs[0].way is Way.ORIGIN or reply.origin_is_silent:
                    return reply.as_error()
                errand.learn(legs[0], reply)
                continue
            if reply.status in _ORIGIN_TROUBLE and stale and serves_on_error(stale):
                reply.close()
                respite = min(retry_after(reply) or 0, _LONGEST_RESPITE)
                subject.state.retry_at = time.monotonic() + respite
                return UpstreamError(f"the origin answered {reply.status}")
            if self._may_refuse_only_us(request, reply):
                reply.close()
                break
            if reply.status in (304, *_MAY_REFUSE_OUR_CONDITIONS) and stale and conditions:
                reply.close()
                if reply.status == 304 and confirm(stale, subject, reply):
                    self._catalog.confirmed(stale)
                    return Described(stale)
                conditions = {}
            elif reply.status == 416 and reply.asked:
                reply.close()
                # Past the end, the first chunk tells the length. An empty object has no range.
                errand.ranged, span = span.start > 0, Span(0, size)
            elif isinstance(found := self._accept(errand, span, stale, legs, reply), Setback):
                reply.close()
                if reply.asked is None and legs[0].way is Way.ORIGIN:
                    break
                errand.learn(legs[0], found)
            else:
                return found
        return None

    def _may_refuse_only_us(self, request: CacheRequest, reply: Reply) -> bool:
        """Whether the viewer's own range, which is not the one that we sent, might do better."""
        if reply.status not in REFUSALS_OF_A_RANGE:
            return False
        if reply.status == 500 and self._network.origin(request.target).is_struggling:
            return False
        return (reply.asked and range_field(reply.asked)) != request.fields.get("range")

    def _accept(
        self, errand: Errand, span: Span, stale: Record | None, legs: list[Leg], reply: Reply
    ) -> Described | Unshared | Setback:
        subject, size = errand.subject, self._size
        if setback := check_place(reply, size):
            return setback
        record = describe(subject, reply)
        if isinstance(record, Record) and not record.spliceable:
            if reply.is_partial:
                return Setback(Cause.MISPLACED)
            if (record.length or 0) > max(self._downloads.room, size):
                record = NotStored.TOO_LARGE
        if isinstance(record, NotStored):
            self._network.metrics.not_stored[record].inc()
            if record is not NotStored.AUTHORIZATION and reply.status != 304:
                # After an error, the next reply may well be the one that a crowd is waiting for.
                subject.state.solo = reply.status < 400
                # A refusal may be of this viewer alone, who must not be able to evict for all.
                if stale and (reply.status < 300 or reply.status in (404, 410)):
                    subject.state.superseded = True
                    self._catalog.drop(subject.state, stale)
            return Unshared(reply, record, Verdict(not_stored=record))
        if reply.via is Source.PEER or reply.source is Source.PEER:
            record.validated_at = 0
        record.whole_only = ignores_ranges(reply, not errand.ranged)
        record = self._catalog.install(subject, record)
        chunks = range(span.start // size, chunk_count(span.end, size))
        self._downloads.adopt(errand, record, chunks, legs, reply)
        return Described(record)


def _key(errand: Errand) -> tuple[KeyState, str]:
    state = errand.subject.state
    return state, state.variant(errand.request.fields)


def _conditions(request: CacheRequest, stale: Record | None) -> dict[str, str]:
    if stale:
        return conditions_for(stale, request.target)
    if request.role is Role.CHILD:
        return {name: request.fields[name] for name in CONDITIONS if name in request.fields}
    return {}


def _discard_unshared(task: asyncio.Task[Outcome]) -> None:
    if (
        not task.cancelled()
        and not task.exception()
        and isinstance(left := task.result(), Unshared)
    ):
        left.reply.close()
