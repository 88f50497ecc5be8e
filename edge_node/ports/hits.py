"""The commonest request, answered without a task: a GET of a few chunks that are in memory.

It is a shortcut and no more. Whatever it does not take goes the general way, to the same reply.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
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
from edge_node.path.demand import Hit, Piece
from edge_node.path.resource import Resource
from edge_node.ports.viewer_output import status_name
from edge_node.routes import Routes
from edge_node.store.record import Record

_NEEDS_THOUGHT = frozenset({*CONDITIONS, "if-range", "cache-control", "authorization"})
_OR_RANGE = _NEEDS_THOUGHT | {"range"}
_OR_RANGE_OR_ORIGIN = _OR_RANGE | {"origin"}
_OK, _PARTIAL = status_line(200), status_line(206)
_MOST_CHUNKS = 16
_MOST_REMEMBERED = 512


@dataclass(slots=True, eq=False)
class _Reply(Hit):
    resource: Resource
    """Held so that a purge can still find the record."""
    head: bytes
    until: float
    """When Age changes, or the object goes stale."""
    unless: frozenset[str]
    """A request with any of these fields needs another reply."""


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
        self._recall, self._store = cache.catalog.recall, cache.store
        self._count, self._chunk_size = cache.demand.hit, cache.chunk_size
        metrics = cache.network.metrics
        self._served, self._replies = metrics.served[Source.LOCAL], metrics.requests["2xx"]
        self._first_byte = metrics.first_byte
        # By target, for a second. What is asked for more often is most of a busy edge's load.
        self._remembered: dict[str, _Reply] = {}

    def respond(self, request: Request, wire: Wire) -> Awaitable[None] | None:
        began = monotonic()
        if request.method != "GET" or not request.keep_alive or request.version != "1.1":
            return self._otherwise(request, wire)
        reply = self._remembered.get(request.target)
        if (
            reply is None
            or began >= reply.until
            or reply.record.dropped
            or not reply.unless.isdisjoint(request.headers)
        ) and not (reply := self._prepare(request, began)):
            return self._otherwise(request, wire)
        self._count(reply)
        self._replies.value += 1
        self._first_byte(monotonic() - began)
        sent, rest = self._send(wire, reply.head, reply.pieces)
        if rest:
            return self._finish(request, wire, reply.record, rest, sent, began)
        if self._log:
            self._log_hit(request, reply.record, sent, began)
        return None

    def _send(self, wire: Wire, head: bytes, pieces: list[Piece]) -> tuple[int, list[Piece]]:
        """Sends until the socket is full. Returns how much that was, and what is left."""
        total, done = 0, 0
        for chunk, start, stop in pieces:
            if chunk.data is not None:
                wire.write(head + chunk.data[start:stop])
                sent = stop - start
            elif not (sent := wire.offer_file(head, chunk.descriptor, start, stop - start)):
                self._store.cut_short(chunk.id)
                self._remembered.clear()
                wire.abort()
                raise ClientGone
            self._served.value += sent
            head, total, done = b"", total + sent, done + 1
            if start + sent < stop:
                return total, [(chunk, start + sent, stop), *pieces[done:]]
            if wire.blocked:
                break
        return total, pieces[done:]

    async def _finish(
        self,
        request: Request,
        wire: Wire,
        record: Record,
        rest: list[Piece],
        sent: int,
        began: float,
    ) -> None:
        try:
            while rest:
                await wire.drain()
                more, rest = self._send(wire, b"", rest)
                sent += more
        finally:
            self._log_hit(request, record, sent, began)

    def _prepare(self, request: Request, began: float) -> _Reply | None:
        headers, now = request.headers, time()
        if not _NEEDS_THOUGHT.isdisjoint(headers):
            return None
        try:
            target = self._resolve(request.target)
            if target.secret:
                signing.verify(target.secret, target.key, target.query, now)
        except Refusal:
            return None
        resource = self._recall(target)
        particular = resource.vary or "origin" in headers
        record = resource.select(forwardable(request, self._via) if particular else headers)
        if record is None or not record.length:
            return None
        age, lifetime = now - record.born, record.freshness.lifetime
        if not 0 <= age < lifetime or not (
            fields := record.prepared_fields or self._fields(record)
        ):
            return None
        status, span = _OK, Span(0, record.length)
        if "range" in headers:
            status, span = _partial(headers["range"], record.length)
        if not (pieces := self._pieces(record, span, began)):
            return None
        own = (
            f"Cache-Status: {self._status_name}; hit; ttl={floor(lifetime - age)}\r\n"
            f"Age: {int(age)}\r\nContent-Length: {span.end - span.start}\r\n\r\n"
        )
        until = began + min(lifetime, int(age) + 1) - age
        unless = _OR_RANGE if record.cors_checked is None else _OR_RANGE_OR_ORIGIN
        reply = _Reply(record, pieces, resource, status + fields + own.encode(), until, unless)
        if status is _OK and not (resource.vary or target.secret):
            self._remember(request.target, reply)
        return reply

    def _remember(self, target: str, reply: _Reply) -> None:
        if not self._remembered:
            asyncio.get_running_loop().call_later(1, self._remembered.clear)
        if len(self._remembered) < _MOST_REMEMBERED or target in self._remembered:
            self._remembered[target] = reply

    def _fields(self, record: Record) -> bytes:
        """The fields that a 200 and a 206 share, or nothing where they would differ."""
        whole_body_only = any(name in record.fields for name in OF_THE_WHOLE_BODY)
        if takes_ranges(record.status, record.fields) and not whole_body_only:
            fields = [*whole_fields(200, record.fields), ("Via", self._via)]
            record.prepared_fields = serialise(fields)
        return record.prepared_fields

    def _pieces(self, record: Record, span: Span, now: float) -> list[Piece]:
        """Empty unless every chunk of the span can be sent without waiting."""
        (start, end), size, pieces = span, self._chunk_size, []
        if end - start > _MOST_CHUNKS * size:
            return []
        while start < end:
            index, within = divmod(start, size)
            chunk = self._store.open_at_once(record, index, now)
            if chunk is None or within >= chunk.length:
                return []
            stop = min(chunk.length, within + end - start)
            pieces.append((chunk, within, stop))
            start += stop - within
        return pieces

    def _log_hit(self, request: Request, record: Record, sent: int, began: float) -> None:
        if self._log:
            status = 206 if "range" in request.headers else 200
            self._log.add(request, status, sent, Source.LOCAL, record.length, monotonic() - began)


def _partial(field: str, length: int) -> tuple[bytes, Span]:
    """The start of the head, and the span. That is empty unless the field names just one."""
    specs = parse_range(field)
    spans = resolve(specs, length) if len(specs) == 1 else []
    if not spans:
        return b"", Span(0, 0)
    named = content_range(spans[0], length).encode()
    return b"%bContent-Range: %b\r\n" % (_PARTIAL, named), spans[0]
