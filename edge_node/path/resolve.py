"""Which version of the object answers a request: a stored one, a new one, or none."""

import time
from typing import NamedTuple

from coopcache.ids import chunk_count
from edge_node.catalog.catalog import Catalog
from edge_node.http.freshness import Wishes
from edge_node.http.ranges import ENDLESS, Span, resolve
from edge_node.http.request import Refusal
from edge_node.outcomes import NotStored
from edge_node.path.deliver.output import Verdict
from edge_node.path.fetch.downloads import Downloads
from edge_node.path.fetch.errand import Errand
from edge_node.path.first_request import (
    Described,
    FirstRequests,
    Unshared,
    is_fresh,
    serves_on_error,
)
from edge_node.path.request import CacheRequest
from edge_node.store.index import LAST_POSITION
from edge_node.store.record import Record
from edge_node.upstream.reply import UpstreamError

# How long a large object that cannot be stored is passed through without being tried again.
_PASS_FOR = 10.0
_CHUNKS_CHECKED = 256
_REVALIDATE = Wishes(max_age=-1)


class Resolved(NamedTuple):
    record: Record
    verdict: Verdict
    to_refresh: bool = False
    """It is stale, and is to be revalidated once this reply has been sent."""


class PassThrough(NamedTuple):
    """The viewer's own request is to go to the origin."""

    reason: NotStored | None = None


class Resolver:
    def __init__(
        self, catalog: Catalog, downloads: Downloads, first_requests: FirstRequests, chunk_size: int
    ) -> None:
        self.first_requests = first_requests
        self._catalog, self._downloads, self._size = catalog, downloads, chunk_size

    async def resolve(self, errand: Errand) -> Resolved | Unshared | PassThrough:
        request, subject = errand.request, errand.subject
        if request.wishes.no_store:
            return PassThrough(NotStored.NO_STORE)
        if reason := subject.state.passing(request.fields, time.monotonic()):
            return PassThrough(reason)
        record = await self.usable(errand)
        wishes = _REVALIDATE if record and self._is_doubted(request, record) else request.wishes
        if record and is_fresh(request, record, wishes):
            return Resolved(record, Verdict())
        if record and self._serves_while_revalidating(request, record, wishes):
            return Resolved(record, Verdict(), to_refresh=True)
        if request.wishes.only_if_cached:
            raise Refusal(504, "not in the cache")
        if request.head_only and record is None:
            return PassThrough(NotStored.METHOD)
        if record and time.monotonic() < subject.state.retry_at and serves_on_error(record):
            return Resolved(record, Verdict())
        return await self.from_upstream(errand, record, self.first_run(request, record), wishes)

    async def usable(self, errand: Errand) -> Record | None:
        """The stored record, unless asking afresh would cost no more than using it."""
        request, record = errand.request, await self._catalog.find(errand.subject)
        if record is None:
            return None
        first = 0 if request.is_beyond(record) else self.first_run(request, record).start
        if self._downloads.is_at_hand(record, first // self._size):
            return record
        if record.is_joinable:
            single = record.fits_one_chunk(self._size)
            return None if single and not is_fresh(request, record, request.wishes) else record
        self._catalog.drop(errand.subject.state, record)
        return None

    async def from_upstream(
        self, errand: Errand, stale: Record | None, span: Span, wishes: Wishes
    ) -> Resolved | Unshared | PassThrough:
        verdict = Verdict("uri-miss")
        if stale:
            expired = time.time() - stale.born >= stale.freshness.lifetime
            verdict.forward = "stale" if expired else "request"
        found = await self.first_requests.share(errand, span, stale, wishes)
        if isinstance(found, Described):
            verdict.collapsed = found.collapsed
            return Resolved(found.record, verdict)
        if isinstance(found, UpstreamError):
            # A peer may have lent a stale copy meanwhile.
            if (stale := await self.usable(errand)) and serves_on_error(stale):
                return Resolved(stale, verdict)
            raise found.copy()
        if found is None:
            return PassThrough()
        too_large = found.reason is NotStored.TOO_LARGE
        if found.reply.is_partial or too_large:
            errand.subject.state.pass_until(time.monotonic() + _PASS_FOR, found.reason)
        # The origin may honour a range that it was not asked for this time.
        if errand.request.head_only or (too_large and errand.request.ranges):
            found.reply.close()
            return PassThrough(found.reason)
        found.verdict.forward = verdict.forward
        return found

    def refresh(self, errand: Errand, record: Record) -> None:
        """Revalidates in the background. `errand` is new, and has no reader."""
        if not record.dropped and not self.first_requests.under_way(errand):
            start = self.first_run(errand.request, record).start
            self.first_requests.begin_unattended(errand, Span(start, start + self._size), record)

    def first_run(self, request: CacheRequest, record: Record | None) -> Span:
        """The whole chunks that hold the first range. Of an unknown object's suffix, the first."""
        first, last = request.ranges[0] if request.ranges else (0, None)
        if first is None and record and record.length:
            first, last = max(record.length - (last or 0), 0), None
        if first is None or first // self._size > LAST_POSITION:
            return Span(0, self._size if request.ranges else ENDLESS)
        start = first - first % self._size
        if request.head_only:
            return Span(start, start + self._size)
        if last is None or last // self._size > LAST_POSITION:
            return Span(start, ENDLESS)
        return Span(start, (last // self._size + 1) * self._size)

    def _is_doubted(self, request: CacheRequest, record: Record) -> bool:
        """A child has seen another version, or a viewer has heard that the object has grown."""
        if request.query and request.query.version not in ("", record.version):
            return True
        return not request.wishes.only_if_cached and request.is_beyond(record)

    def _serves_while_revalidating(
        self, request: CacheRequest, record: Record, wishes: Wishes
    ) -> bool:
        if not is_fresh(request, record, wishes, record.freshness.while_revalidating):
            return False
        if request.head_only or record.length is None:
            return True
        # A stale copy with a gap would be cut there, if the object has changed.
        spans = resolve(request.ranges, record.length) or [Span(0, record.length)]
        wanted = (range(s.start // self._size, chunk_count(s.end, self._size)) for s in spans)
        is_at_hand = self._downloads.is_at_hand
        return all(is_at_hand(record, i) for indexes in wanted for i in indexes[:_CHUNKS_CHECKED])
