"""The commonest request, answered without a task: a GET within one hot chunk of a fresh object.

It is a shortcut and no more. Whatever it does not take goes the general way, to the same reply.
"""

from collections.abc import Awaitable, Callable
from math import floor
from time import monotonic, time

from edge_node import signing
from edge_node.access_log import AccessLog
from edge_node.http.conditions import CONDITIONS
from edge_node.http.fields import serialise
from edge_node.http.ranges import Span, content_range, parse_range, resolve
from edge_node.http.request import Refusal, Request
from edge_node.http.response import status_line
from edge_node.http.selection import OF_THE_WHOLE_BODY, takes_ranges, whole_fields
from edge_node.http.wire import ClientGone, Wire
from edge_node.outcomes import Source
from edge_node.path.ask import forwardable
from edge_node.path.cache import Cache
from edge_node.ports.viewer_output import status_name
from edge_node.routes import Routes
from edge_node.store.hot import Chunk
from edge_node.store.record import Record

_NEEDS_THOUGHT = frozenset({*CONDITIONS, "if-range", "cache-control", "authorization"})
_OK, _PARTIAL = status_line(200), status_line(206)
_HEAD = b"%b%bContent-Length: %d\r\n\r\n"


class Hits:
    def __init__(
        self,
        name: str,
        cache: Cache,
        routes: Routes,
        log: AccessLog | None,
        otherwise: Callable[[Request, Wire], Awaitable[None]],
    ) -> None:
        self._via, self._status_name = f"1.1 {name}", status_name(name)
        self._resolve, self._log, self._otherwise = routes.resolve, log, otherwise
        self._recent, self._store = cache.catalog.recent, cache.store
        self._hot, self._count = cache.store.hot.get, cache.demand.hit
        self._chunk_size = cache.chunk_size
        metrics = cache.network.metrics
        self._served, self._replies = metrics.served[Source.LOCAL], metrics.requests["2xx"]
        self._first_byte = metrics.first_byte

    def respond(self, request: Request, wire: Wire) -> Awaitable[None] | None:
        began, now = monotonic(), time()
        record = self._find(request, now)
        if record is None:
            return self._otherwise(request, wire)
        if "range" in request.headers:
            status, start, end, chunk_id = self._range(request.headers["range"], record)
        else:
            status, start, end, chunk_id = _OK, 0, record.length or 0, record.object_hash
        chunk = self._hot(chunk_id, record.version, began)
        if chunk is None or not start < end <= chunk.length:
            return self._otherwise(request, wire)

        head = _HEAD % (status, record.prepared_head, end - start)
        self._count(record, chunk_id, chunk.size)
        self._replies.value += 1
        self._first_byte(monotonic() - began)
        if chunk.data is not None:
            wire.write(head + chunk.data[start:end])
            sent = end - start
        else:
            sent = wire.offer_file(head, chunk.descriptor, start, end - start)
        self._served.value += sent
        if start + sent < end:
            span = Span(start, end)
            return self._finish(request, wire, record, chunk_id, chunk, span, sent, began)
        if self._log:
            self._log_hit(request, record, sent, began)
        return None

    def _find(self, request: Request, now: float) -> Record | None:
        """The fresh record for a plain GET, with its head prepared."""
        headers = request.headers
        plain = request.method == "GET" and request.keep_alive and request.version == "1.1"
        if not (plain and _NEEDS_THOUGHT.isdisjoint(headers)):
            return None
        try:
            target = self._resolve(request.target)
            if target.secret:
                signing.verify(target.secret, target.key, target.query, now)
        except Refusal:
            return None
        resource = self._recent.get(target.key)
        if resource is None:
            return None
        self._recent.move_to_end(target.key)
        if resource.vary or "origin" in headers:
            record = resource.select(forwardable(request, self._via))
        else:
            record = resource.records.get("")
        return (
            record
            if record and (now < record.prepared_until or self._prepare(record, now))
            else None
        )

    def _prepare(self, record: Record, now: float) -> bool:
        """Serialises the fields that a 200 and a 206 share. They hold until Age next changes."""
        age, lifetime = now - record.born, record.freshness.lifetime
        if not (0 <= age < lifetime and record.length):
            return False
        if not record.prepared_fields:
            whole_body_only = any(name in record.fields for name in OF_THE_WHOLE_BODY)
            if whole_body_only or not takes_ranges(record.status, record.fields):
                return False
            fields = [*whole_fields(200, record.fields), ("Via", self._via)]
            record.prepared_fields = serialise(fields)
        status = f"Cache-Status: {self._status_name}; hit; ttl={floor(lifetime - age)}"
        record.prepared_head = record.prepared_fields + f"{status}\r\nAge: {int(age)}\r\n".encode()
        record.prepared_until = record.born + min(lifetime, int(age) + 1)
        return True

    def _range(self, field: str, record: Record) -> tuple[bytes, int, int, int]:
        """The start of the head, the bounds in the chunk (empty unless one span), and its ID."""
        specs, length = parse_range(field), record.length or 0
        spans = resolve(specs, length) if len(specs) == 1 else []
        if not spans:
            return b"", 0, 0, record.object_hash
        index, start = divmod(spans[0].start, self._chunk_size)
        status = b"%bContent-Range: %b\r\n" % (_PARTIAL, content_range(spans[0], length).encode())
        return status, start, start + spans[0].end - spans[0].start, record.chunk(index)

    async def _finish(
        self,
        request: Request,
        wire: Wire,
        record: Record,
        chunk_id: int,
        chunk: Chunk,
        span: Span,
        sent: int,
        began: float,
    ) -> None:
        try:
            while (offset := span.start + sent) < span.end:
                await wire.drain()
                step = wire.offer_file(b"", chunk.descriptor, offset, span.end - offset)
                if not step:
                    self._store.cut_short(chunk_id)
                    raise ClientGone
                sent += step
                self._served.value += step
        finally:
            self._log_hit(request, record, sent, began)

    def _log_hit(self, request: Request, record: Record, sent: int, began: float) -> None:
        if self._log:
            status = 206 if "range" in request.headers else 200
            self._log.add(request, status, sent, Source.LOCAL, record.length, monotonic() - began)
