"""Methods other than GET and HEAD: passed to the origin, invalidating what they change."""

from contextlib import suppress
from urllib.parse import urlsplit

from coopcache.playlists import BadPlaylist, resolve
from edge_node.http.request import Refusal, Request
from edge_node.outcomes import NotStored
from edge_node.path.answer import Cache
from edge_node.path.deliver.output import Output, Verdict
from edge_node.path.deliver.relay import relay
from edge_node.path.request import CacheRequest
from edge_node.routes import Routes
from edge_node.upstream.reply import Reply

_SAFE = ("OPTIONS", "PROPFIND", "REPORT", "SEARCH", "QUERY")


async def forward(
    cache: Cache, routes: Routes, request: Request, routed: CacheRequest, output: Output
) -> None:
    if request.method in ("CONNECT", "TRACE"):
        raise Refusal(501, f"{request.method} is not offered")
    fields = routed.fields
    if "content-length" in request.headers:
        fields = fields | {"content-length": request.headers["content-length"]}
    if request.body and request.headers.get("expect", "").lower() == "100-continue":
        output.wire.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    origin = cache.network.origin(routed.target)
    reply = await origin.fetch(
        request.method, routed.target.url, fields, request.body, on_interim=routed.on_interim
    )
    cache.network.metrics.not_stored[NotStored.METHOD].inc()
    try:
        if request.method not in _SAFE and reply.status < 400:
            for key in _changed_keys(routes, request, routed, reply):
                cache.catalog.suspect(key, prefix=False)
                await cache.catalog.invalidate(key)
        await relay(reply, output, Verdict("method", not_stored=NotStored.METHOD))
    finally:
        reply.close()


def _changed_keys(routes: Routes, request: Request, routed: CacheRequest, reply: Reply) -> set[str]:
    asked, host = routed.target, request.headers.get("host", "")
    keys = {asked.key}
    for name in ("location", "content-location"):
        with suppress(KeyError, ValueError, BadPlaylist, Refusal):
            # The origin may name an object by its own URL for it, or by the viewer's.
            url = resolve(asked.url, reply.fields[name])
            named = routes.sites.through_edge(asked.host, url, first=asked.origin)
            if named is None and urlsplit(url).netloc == host:
                named = url
            if named and (target := routes.resolve(named, host)).origin is asked.origin:
                keys.add(target.key)
    return keys
