"""The viewer port."""

import time

from coopcache.config.tuning import Limits
from edge_node.access_log import AccessLog
from edge_node.http.freshness import Wishes
from edge_node.http.ranges import parse_range
from edge_node.http.request import Refusal, Request
from edge_node.http.wire import ClientGone, Wire
from edge_node.path.answer import Cache
from edge_node.path.forward import forward
from edge_node.path.request import CacheRequest, Role, forwardable
from edge_node.ports.hits import Hits
from edge_node.ports.viewer_output import ViewerOutput
from edge_node.presentation import preflight
from edge_node.routes import Routes, Target
from edge_node.streams.compression import Texts
from edge_node.streams.early import EarlyBorrows
from edge_node.streams.playlist_output import PlaylistOutput
from edge_node.upstream.reply import UpstreamError


class ViewerPort:
    def __init__(
        self, name: str, cache: Cache, routes: Routes, limits: Limits, log: AccessLog | None
    ) -> None:
        self._name, self._cache, self._routes = name, cache, routes
        self._limits, self._log = limits, log
        self._metrics = cache.network.metrics
        self._texts = Texts(self._metrics.compressions)
        self._early = EarlyBorrows(name, cache, routes)
        self.respond = Hits(
            name, cache, routes, log, self._early.served, otherwise=self._respond
        ).respond

    def refused(self, client: str, status: int) -> None:
        self._metrics.replied(status)
        if self._log:
            self._log.refusal(client, status)

    async def _respond(self, request: Request, wire: Wire) -> None:
        output = ViewerOutput(request, wire, self._name, self._routes.sites, self._metrics)
        try:
            host = request.headers.get("host", "")
            output.target = target = self._routes.resolve(request.target, host)
            if permission := preflight(request.method, request.headers, target):
                output.say(204, permission)
            elif request.method in ("GET", "HEAD"):
                await self._answer(request, self._admit(request, target, output), output)
            else:
                routed = self._admit(request, target, output)
                await forward(self._cache, self._routes, request, routed, output)
        except (Refusal, UpstreamError) as error:
            if output.started:
                raise ClientGone from None
            output.explain(error.status, str(error))
        finally:
            if self._log:
                verdict, seconds = output.verdict, time.monotonic() - output.began
                # 499 is the usual code for a viewer who left before the reply.
                status = output.response.status or 499
                self._log.add(
                    request, status, output.sent, verdict.source, verdict.object_length, seconds
                )

    async def _answer(self, request: Request, routed: CacheRequest, viewer: ViewerOutput) -> None:
        target = routed.target
        read = self._early.reader(request, target)
        output = PlaylistOutput(viewer, request, target.path, self._texts, read)
        await self._cache.answer(routed, output)
        await output.release()
        if viewer.response.status in (200, 206) and not routed.head_only:
            start = routed.ranges[0].first if routed.ranges else 0
            self._early.served(request, target.key, start or 0)

    def _admit(self, request: Request, target: Target, output: ViewerOutput) -> CacheRequest:
        target.verify(time.time())
        fields = forwardable(request, f"{request.version} {self._name}")
        if fields["via"].count(",") > 2 * self._limits.hops:
            raise Refusal(508, "the request has passed through too many proxies")
        ranges = parse_range(fields["range"]) if "range" in fields else []
        if len(ranges) > self._limits.ranges:
            raise Refusal(416, f"more than {self._limits.ranges} ranges")
        wishes = Wishes.parse(fields.get("cache-control", ""))
        head_only = request.method == "HEAD"
        return CacheRequest(
            Role.VIEWER,
            target,
            fields,
            ranges,
            wishes,
            head_only=head_only,
            on_interim=output.interim,
        )
