"""The commonest request, answered without a task: a GET of a few chunks that are in memory.

It is a shortcut and no more. Whatever it does not take goes the general way, to the same reply.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from time import monotonic

from edge_node.access_log import AccessLog
from edge_node.catalog.prepared_hits import PreparedHit
from edge_node.http.conditions import CONDITIONS
from edge_node.http.handler import Remainder
from edge_node.http.ranges import content_range, parse_range, resolve
from edge_node.http.request import Request
from edge_node.http.response import status_line
from edge_node.http.wire import ClientGone, Wire
from edge_node.outcomes import Source
from edge_node.path.answer import Cache
from edge_node.ports.hit_finder import HitFinder
from edge_node.routes import Routes
from edge_node.store.hot import Piece

_NEEDS_THOUGHT = frozenset({*CONDITIONS, "if-range", "cache-control", "authorization"})
_OK, _PARTIAL = status_line(200), status_line(206)
_MOST_CHUNKS = 16
# Before a longer body the head goes by itself, which measurably lowers the kernel's work.
_SHARES_A_PACKET = 2 * 1024**2


class Hits:
    def __init__(
        self,
        name: str,
        cache: Cache,
        routes: Routes,
        log: AccessLog | None,
        served: Callable[[Request, str, int], None],
        otherwise: Callable[[Request, Wire], Awaitable[None]],
    ) -> None:
        self._find = HitFinder(name, cache.catalog, routes).find
        self._cache, self.log, self._otherwise = cache, log, otherwise
        self._on_served = served
        self.store, self._count = cache.store, cache.demand.hit
        self._chunk_size = cache.chunk_size
        metrics = cache.network.metrics
        self.served, self._replies = metrics.served[Source.LOCAL], metrics.requests["2xx"]
        self.first_byte = metrics.first_byte

    def respond(self, request: Request, wire: Wire) -> Awaitable[None] | Remainder:
        began, headers = monotonic(), request.headers
        if (
            request.method != "GET"
            or not request.keep_alive
            or request.version != "1.1"
            or not _NEEDS_THOUGHT.isdisjoint(headers)
            or ((gate := self._cache.gate) and not gate.is_open())
            or (hit := self._find(request, began)) is None
        ):
            return self._otherwise(request, wire)
        status, start, end = _OK, 0, hit.length
        if "range" in headers:
            status, start, end = _partial(headers["range"], end)
        if not (pieces := self._pieces(hit, start, end, began)):
            return self._otherwise(request, wire)
        head = b"%b%b%b%d\r\n\r\n" % (status, hit.fields, hit.stamp, end - start)
        self._count(hit, pieces)
        self._replies.value += 1
        self._on_served(request, hit.key, start)
        return _Unsent(self, request, wire, head, pieces, hit.length, began)

    def _pieces(self, hit: PreparedHit, start: int, end: int, now: float) -> list[Piece]:
        """Empty unless every chunk of the span can be sent without waiting."""
        size, pieces = self._chunk_size, []
        if end - start > _MOST_CHUNKS * size:
            return []
        while start < end:
            index, within = divmod(start, size)
            chunk = self.store.open_to_send(hit, index, now)
            if chunk is None or within >= chunk.length:
                return []
            stop = min(chunk.length, within + end - start)
            pieces.append((chunk, within, stop))
            start += stop - within
        return pieces


@dataclass(slots=True)
class _Unsent(Remainder):
    hits: Hits
    request: Request
    wire: Wire
    head: bytes
    pieces: list[Piece]
    length: int
    """Of the whole object."""
    began: float
    sent: int = 0

    def go_on(self) -> bool:
        hits, wire, pieces = self.hits, self.wire, self.pieces
        while pieces:
            if wire.blocked:
                return False
            chunk, start, stop = pieces[0]
            if head := self.head:
                self.head = b""
                hits.first_byte(monotonic() - self.began)
                if len(pieces) > 1 and sum(end - at for _, at, end in pieces) > _SHARES_A_PACKET:
                    wire.offer(head, ())
                    continue
            if chunk.data is not None:
                wire.write(head + chunk.data[start:stop])
                sent = stop - start
            elif not (sent := wire.offer_file(head, chunk.descriptor, start, stop - start)):
                hits.store.cut_short(chunk.id)
                raise ClientGone
            hits.served.value += sent
            self.sent += sent
            if start + sent < stop:
                pieces[0] = chunk, start + sent, stop
            else:
                del pieces[0]
        return True

    def end(self) -> None:
        if log := self.hits.log:
            status, seconds = (
                206 if "range" in self.request.headers else 200,
                monotonic() - self.began,
            )
            log.add(self.request, status, self.sent, Source.LOCAL, self.length, seconds)


def _partial(field: str, length: int) -> tuple[bytes, int, int]:
    """The start of the head, and the span. That is empty unless the field names just one."""
    specs = parse_range(field)
    spans = resolve(specs, length) if len(specs) == 1 else []
    if not spans:
        return b"", 0, 0
    named = content_range(spans[0], length).encode()
    return b"%bContent-Range: %b\r\n" % (_PARTIAL, named), *spans[0]
