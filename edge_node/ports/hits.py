"""The commonest request, answered without a task: a GET within one hot chunk of a fresh object.

It is a shortcut and no more. Whatever it does not take goes the general way, to the same reply.
"""

from collections.abc import Awaitable
from enum import Enum
from math import floor
from time import monotonic, time
from typing import Final

from edge_node import signing
from edge_node.access_log import AccessLog
from edge_node.http.conditions import CONDITIONS
from edge_node.http.fields import serialise
from edge_node.http.ranges import Span, content_range, parse_range, resolve
from edge_node.http.request import Refusal, Request
from edge_node.http.response import status_line
from edge_node.http.selection import takes_ranges, whole_fields
from edge_node.http.wire import ClientGone, Wire
from edge_node.outcomes import Source
from edge_node.path.ask import forwardable
from edge_node.path.cache import Cache
from edge_node.ports.viewer_output import status_name
from edge_node.routes import Routes
from edge_node.store.hot import Chunk
from edge_node.store.record import Record


class _Pass(Enum):
    NOT_A_PLAIN_HIT = 0


NOT_A_PLAIN_HIT: Final = _Pass.NOT_A_PLAIN_HIT
_NEEDS_THOUGHT = frozenset({*CONDITIONS, "if-range", "cache-control", "authorization"})
_OK, _PARTIAL = status_line(200), status_line(206)


class Hits:
    def __init__(self, name: str, cache: Cache, routes: Routes, log: AccessLog | None) -> None:
        self._via = f"1.1 {name}"
        self._tail = f"Via: {self._via}\r\nCache-Status: {status_name(name)}; hit; ttl=".encode()
        self._resolve, self._log = routes.resolve, log
        self._recent, self._store = cache.catalog.recent, cache.store
        self._chunk_size = cache.chunk_size
        self._metrics = metrics = cache.network.metrics
        self._served, self._replies = metrics.served[Source.LOCAL], metrics.requests["2xx"]
        self._count_chunk, self._count_title = (
            cache.network.cooperator.requested,
            cache.demand.title,
        )

    def serve(self, request: Request, wire: Wire) -> Awaitable[None] | _Pass | None:
        """None if the reply is sent, or what remains of sending it."""
        began, headers = monotonic(), request.headers
        plain = request.method == "GET" and request.keep_alive and request.version == "1.1"
        record = self._find(request) if plain and _NEEDS_THOUGHT.isdisjoint(headers) else None
        if record is None or not (length := record.length):
            return NOT_A_PLAIN_HIT
        age = time() - record.born
        fields = record.prepared_head or self._prepare(record)
        if not 0 <= age < record.freshness.lifetime or not fields:
            return NOT_A_PLAIN_HIT
        if "range" in headers:
            specs = parse_range(headers["range"])
            spans = resolve(specs, length) if len(specs) == 1 else []
            if not spans:
                return NOT_A_PLAIN_HIT
            first_line = self._partial(spans[0], length)
            index, start = divmod(spans[0].start, self._chunk_size)
            chunk_id, end = record.chunk(index), start + spans[0].end - spans[0].start
        else:
            first_line, chunk_id, start, end = _OK, record.object_hash, 0, length
        chunk = self._store.hot.get(chunk_id, record.version, began)
        if chunk is None or end > chunk.length:
            return NOT_A_PLAIN_HIT

        ttl = floor(record.freshness.lifetime - age)
        head = b"%b%b%d\r\nAge: %d\r\nContent-Length: %d\r\n\r\n" % (
            first_line, fields, ttl, age, end - start
        )  # fmt: skip
        self._store.policy.hit(chunk_id, began)
        self._count_chunk(chunk_id, chunk.size, began)
        self._count_title(record)
        self._replies.value += 1
        self._metrics.first_byte(monotonic() - began)
        if chunk.data is not None:
            wire.write(head + chunk.data[start:end])
            sent = end - start
        else:
            sent = wire.offer_file(head, chunk.descriptor, start, end - start)
        self._served.value += sent
        if start + sent < end:
            return self._finish(
                request, wire, record, chunk_id, chunk, Span(start, end), sent, began
            )
        if self._log:
            self._log_hit(request, record, sent, began)
        return None

    def _find(self, request: Request) -> Record | None:
        try:
            _, secret, _, key, _, query = self._resolve(request.target)
            if secret:
                signing.verify(secret, key, query, time())
        except Refusal:
            return None
        resource = self._recent.get(key)
        if resource is None:
            return None
        self._recent.move_to_end(key)
        if resource.vary or "origin" in request.headers:
            return resource.select(forwardable(request, self._via))
        return resource.records.get("")

    def _prepare(self, record: Record) -> bytes:
        """The fields that a 200 and a 206 share, or nothing where they would differ."""
        whole_body_only = any(
            name in record.fields for name in ("content-range", "content-md5", "content-digest")
        )
        if takes_ranges(record.status, record.fields) and not whole_body_only:
            record.prepared_head = serialise(whole_fields(200, record.fields)) + self._tail
        return record.prepared_head

    def _partial(self, span: Span, length: int) -> bytes:
        return b"%bContent-Range: %b\r\n" % (_PARTIAL, content_range(span, length).encode())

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
