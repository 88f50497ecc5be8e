"""The peer port, on which other edges borrow and children fetch."""

from collections.abc import Awaitable
from dataclasses import replace

from coopcache.config.tuning import Limits
from coopcache.process.trust import Trust
from edge_node.http.freshness import Wishes
from edge_node.http.ranges import RangeSpec, parse_range
from edge_node.http.request import Refusal, Request
from edge_node.http.response import Response
from edge_node.http.wire import Wire
from edge_node.path.answer import Cache
from edge_node.path.lend import Lender
from edge_node.path.request import CacheRequest, Role
from edge_node.ports.peer_output import PeerOutput
from edge_node.routes import Routes
from edge_node.upstream.protocol import QUERY_FIELD, SECRET_FIELD, Answer, Mode, Query
from edge_node.upstream.reply import UpstreamError

_OF_THIS_HOP = ("host", "connection", QUERY_FIELD, SECRET_FIELD)


class PeerPort:
    def __init__(self, cache: Cache, routes: Routes, trust: Trust, limits: Limits) -> None:
        self._cache, self._routes, self._trust = cache, routes, trust
        self._heartbeat = limits.peer_timeout / 4
        self._lender = Lender(cache)

    def respond(self, request: Request, wire: Wire) -> Awaitable[None] | None:
        try:
            return self._respond(request, self._admit(request), wire)
        except Refusal as refusal:
            request.keep_alive = False
            Response(request, wire).explain(refusal)
            return None

    def refused(self, client: str, status: int) -> None:
        """Only viewers' requests are logged and counted."""

    def _admit(self, request: Request) -> Query:
        if not self._trust.accepts(request.headers.get(SECRET_FIELD)):
            raise Refusal(401, "send the cluster secret")
        try:
            if request.method == "GET":
                return Query.decode(request.headers.get(QUERY_FIELD, ""))
        except ValueError:
            pass
        raise Refusal(400, "this port is for other edges; viewers use the listen port")

    async def _respond(self, request: Request, query: Query, wire: Wire) -> None:
        output = PeerOutput(wire, self._heartbeat, query.frame)
        try:
            answer = await self._answer(request, query, output)
        except (Refusal, UpstreamError) as error:
            if output.started:
                output.give_up()
                return
            silent = isinstance(error, UpstreamError) and error.silent_origin
            answer = Answer.TIMED_OUT if silent else Answer.FAILED
        finally:
            output.stop()
        if answer is not Answer.CONTENT:
            output.decline(answer)

    async def _answer(self, request: Request, query: Query, output: PeerOutput) -> Answer:
        # An edge that is behind in the purge log may hold what the sender has already dropped.
        behind = query.purged > self._cache.network.bans.position
        if query.mode is Mode.PING or query.hops < 1 or behind:
            return Answer.ABSENT
        target = self._routes.resolve(request.target)
        fields = {
            name: value for name, value in request.headers.items() if name not in _OF_THIS_HOP
        }
        routed = CacheRequest(
            Role.CHILD if query.mode is Mode.PARENT else Role.BORROWER,
            target,
            fields,
            parse_range(fields.get("range", ""))[:1],
            Wishes.parse(fields.get("cache-control", "")),
            query,
        )
        if routed.role is Role.BORROWER:
            return await self._lender.lend(routed, query, output)
        await self._cache.answer(self._within_allowance(routed, query), output)
        return Answer.CONTENT

    def _within_allowance(self, request: CacheRequest, query: Query) -> CacheRequest:
        """A child's allowance pays for one chunk. If that may be diverted, it is sent alone."""
        if not query.allowance:
            return request
        cache, size = self._cache, self._cache.chunk_size
        run = cache.resolver.first_run(request, None)
        subject = cache.catalog.subject(request.target, request.fields)
        chunk = cache.catalog.guess(subject).chunk(run.start // size)
        first, last = request.ranges[0] if request.ranges else (0, None)
        if first is None or not cache.network.crumbs.leads_away(chunk, query.sender):
            return request
        end = run.start + size - 1
        return replace(request, ranges=[RangeSpec(first, end if last is None else min(last, end))])
