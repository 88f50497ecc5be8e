"""The origin's HTTP behaviour, and its counts."""

import asyncio
import re
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from email.utils import formatdate
from pathlib import Path

from aiohttp import web
from prometheus_client.core import CounterMetricFamily
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from coopcache.process.admin import new_registry
from testbed.origin import live_replies
from testbed.origin.live import Stream
from testbed.origin.resources import Resource, open_resource

STATS_PATH = "/_origin/stats"
_OWN_PATHS = (STATS_PATH, "/metrics", "/healthz", "/readyz")
_PIECE = 512 * 1024
_RANGE = re.compile(r"bytes=([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)
_METHODS = "GET, HEAD, OPTIONS"
_CORS = {"Access-Control-Allow-Origin": "*", "Access-Control-Expose-Headers": "*"}
_PREFLIGHT = {"Access-Control-Allow-Methods": _METHODS, "Access-Control-Allow-Headers": "*"}


@dataclass
class Stats(Collector):
    requests: int = 0
    body_bytes: int = 0
    """Handed to the kernel. A client that leaves early is not charged for the rest."""

    __hash__ = object.__hash__

    def sent(self, count: int) -> None:
        self.body_bytes += count

    def collect(self) -> Iterator[CounterMetricFamily]:
        yield CounterMetricFamily("coopcache_origin_requests", "Requests", self.requests)
        yield CounterMetricFamily("coopcache_origin_sent_bytes", "Body bytes sent", self.body_bytes)


class Origin:
    def __init__(self, folder: Path | None, max_age: float | None, delay: float) -> None:
        self.stats = Stats()
        self._folder = folder.resolve() if folder else None
        self._delay = delay
        self._headers = _CORS | {"Accept-Ranges": "bytes", "X-Content-Type-Options": "nosniff"}
        if max_age is not None:
            self._headers |= _lasting(max_age)
        self._registry = new_registry()
        self._registry.register(self.stats)

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.path in _OWN_PATHS:
            return self._own_page(request)
        self.stats.requests += 1
        if self._delay:
            await asyncio.sleep(self._delay)
        if request.method == "OPTIONS":
            return web.Response(status=204, headers=_CORS | _PREFLIGHT)
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, headers=_CORS | {"Allow": _METHODS})
        if live := Stream.named_by(request.path):
            return await self._live(request, *live)
        with open_resource(request.path, self._folder) as resource:
            if resource is None:
                return web.Response(status=404, headers=_CORS)
            return await self._serve(request, resource, self._headers)

    async def _live(
        self, request: web.BaseRequest, stream: Stream, number: int | None
    ) -> web.StreamResponse:
        refusal = _CORS | {"Cache-Control": "no-store"}
        if number is None:
            try:
                playlist, lifetime = await live_replies.playlist(stream, request.query)
            except ValueError as error:
                return web.Response(status=400, text=f"{error}\n", headers=refusal)
            return await self._serve(request, playlist, self._headers | _lasting(lifetime))
        writing, _ = stream.position(time.time())
        if number < writing:
            segment = live_replies.finished_segment(stream, number)
            return await self._serve(request, segment, self._headers)
        if number > writing or stream.parts == 1:
            return web.Response(status=404, headers=refusal)
        return await live_replies.send_open_segment(
            request, stream, number, self._headers, self.stats.sent
        )

    def _own_page(self, request: web.BaseRequest) -> web.Response:
        headers = {"Cache-Control": "no-store"}
        if request.path == STATS_PATH:
            return web.json_response(asdict(self.stats), headers=headers)
        if request.path == "/metrics":
            encode, headers["Content-Type"] = choose_encoder(request.headers.get("Accept", ""))
            return web.Response(body=encode(self._registry), headers=headers)
        return web.Response(text="ok\n", headers=headers)

    async def _serve(
        self, request: web.BaseRequest, resource: Resource, common: dict[str, str]
    ) -> web.StreamResponse:
        validators = {"ETag": f'"{resource.tag}"'}
        if resource.modified is not None:
            validators["Last-Modified"] = formatdate(resource.modified, usegmt=True)
        headers = common | validators
        if status := _unmet_condition(request, resource):
            return web.Response(status=status, headers=headers if status == 304 else _CORS)
        span = None
        if request.headers.get("If-Range") in (None, *validators.values()):
            span = _span(request.headers.get("Range", ""), resource.size)
        if span is None:
            status, span = 200, range(resource.size)
        elif span:
            status = 206
            headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{resource.size}"
        else:
            unsatisfiable = {"Content-Range": f"bytes */{resource.size}"}
            return web.Response(status=416, headers=_CORS | unsatisfiable)
        headers |= {"Content-Type": resource.media_type, "Content-Length": str(len(span))}
        response = web.StreamResponse(status=status, headers=headers)
        try:
            await response.prepare(request)
            if request.method == "GET":
                await self._send(request, resource, span)
        except ConnectionError:
            response.force_close()
        return response

    async def _send(self, request: web.BaseRequest, resource: Resource, span: range) -> None:
        """Writes to the transport itself, to know how much of each piece has left."""
        if (transport := request.transport) is None:
            raise ConnectionResetError
        transport.set_write_buffer_limits(0)
        for offset in span[::_PIECE]:
            count = min(_PIECE, span.stop - offset)
            pieces = await resource.read(offset, count)
            if transport.is_closing() or sum(map(len, pieces)) < count:
                raise ConnectionAbortedError("the client left, or the file shrank")
            transport.writelines(pieces)
            waiting = min(count, transport.get_write_buffer_size())
            self.stats.body_bytes += count - waiting
            if waiting:
                await request.writer.drain()
                self.stats.body_bytes += 0 if transport.is_closing() else waiting
            elif offset + count < span.stop:
                # A client that never falls behind must not keep the others waiting.
                await asyncio.sleep(0)


def _lasting(seconds: float) -> dict[str, str]:
    return {"Cache-Control": f"public, max-age={int(seconds)}"}


def _unmet_condition(request: web.BaseRequest, resource: Resource) -> int | None:
    """RFC 9110, section 13.2.2."""
    ours, modified = ("*", resource.tag), resource.modified
    if request.if_match is not None:
        if not any(tag.value in ours and not tag.is_weak for tag in request.if_match):
            return 412
    elif (date := request.if_unmodified_since) and modified and modified > date.timestamp():
        return 412
    if request.if_none_match is not None:
        return 304 if any(tag.value in ours for tag in request.if_none_match) else None
    date = request.if_modified_since
    return 304 if date and modified is not None and modified <= date.timestamp() else None


def _span(header: str, size: int) -> range | None:
    """Empty if unsatisfiable. None means the whole object, as HTTP allows for several ranges."""
    match = _RANGE.fullmatch(header)
    if not match or not (match[1] or match[2]):
        return None
    if not match[1]:
        return range(max(0, size - int(match[2])), size)
    if match[2] and int(match[2]) < int(match[1]):
        return None
    return range(int(match[1]), min(size, int(match[2] or size) + 1))
