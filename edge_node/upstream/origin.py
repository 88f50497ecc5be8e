"""The one door to a configured origin: its backups, the redirects that we follow, its secrets."""

import logging
import re
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import NamedTuple

from coopcache.config import OriginConfig
from coopcache.origins.calls import MOST_REDIRECTS, READS, REDIRECTS, TROUBLE, Call, Calls, Server
from coopcache.playlists import is_playlist
from edge_node.http.fields import Fields, directives, hop_by_hop, joined, members
from edge_node.http.request import Body
from edge_node.metrics import EdgeMetrics
from edge_node.outcomes import Source
from edge_node.upstream.client import Client, Timeouts
from edge_node.upstream.decoder import Head
from edge_node.upstream.dialler import Address, Proxy
from edge_node.upstream.exchange import Exchange, Failure, Fault
from edge_node.upstream.failover import Failover
from edge_node.upstream.playlists import fetch_playlist
from edge_node.upstream.reply import Reply, UpstreamError

log = logging.getLogger(__name__)
_COMPRESSING = {"gzip", "x-gzip", "deflate", "compress"}
_COMPLAIN_EVERY = 5.0
_STRUGGLES_FOR = 2.0
_COOKIES = ("set-cookie", "set-cookie2")
_S3_CODE = re.compile(rb"<Code>(\w{1,64})</Code>")


class _Errand(NamedTuple):
    method: str
    fields: dict[str, str]
    body: Body | None
    timeouts: Timeouts
    on_interim: Callable[[Head], None] | None = None
    follow_own: bool = False


class _NotSent(UpstreamError):
    """No connection was made, so even a write may go to another server."""


class Origin:
    def __init__(self, config: OriginConfig, metrics: EdgeMetrics) -> None:
        self._config, self._metrics = config, metrics
        self._calls, self._client, self._failover = Calls(config), Client(), Failover(self._is_well)
        self._addresses = {server: self._address(server) for server in self._calls.own}
        self._timeouts = Timeouts(config.connect_timeout, config.read_timeout)
        self._left_out = ("content-length", *_COOKIES * config.drop_cookies)
        self._quiet_until = 0.0
        self._errors_in_a_row, self._erred_at = 0, 0.0

    @property
    def is_struggling(self) -> bool:
        """It fails whatever it is asked, so asking in another way would only add to its load."""
        return self._errors_in_a_row > 2 and time.monotonic() < self._erred_at + _STRUGGLES_FOR

    async def close(self) -> None:
        await self._failover.close()
        self._client.close()

    async def fetch(
        self,
        method: str,
        url: str,
        fields: dict[str, str],
        body: Body | None = None,
        *,
        timeouts: Timeouts | None = None,
        on_interim: Callable[[Head], None] | None = None,
        follow_own: bool = False,
    ) -> Reply:
        """`url` begins with the origin's own. Raises UpstreamError.

        `follow_own` is for a viewer who can no longer be redirected, even within the origin.
        """
        errand = _Errand(method, fields, body, timeouts or self._timeouts, on_interim, follow_own)
        if method == "GET" and is_playlist(url):
            return await fetch_playlist(
                lambda sent: self._run(url, errand._replace(fields=sent)), url, fields
            )
        return await self._run(url, errand)

    async def _run(self, url: str, errand: _Errand) -> Reply:
        calls = self._calls.first(url[len(self._config.url) :])
        call, reply = await self._from_any(self._failover.in_order(calls), errand)
        for _ in range(MOST_REDIRECTS + 1):
            if (location := reply.fields.get("location")) is None:
                return reply
            follows = reply.status in REDIRECTS and errand.method in READS
            if not (
                follows and (onward := self._calls.after(call, location, own=errand.follow_own))
            ):
                if call != calls[0]:
                    # Whoever reads it knows only the URL that was asked for.
                    reply.fields["location"] = call.absolute(location) or location
                return reply
            reply.close()
            call, redirect, reply = onward, reply, await self._send(onward, errand)
            _inherit(reply.fields, redirect.fields, errand.fields)
        reply.close()
        self._complain(call.server, "too many redirects")
        raise UpstreamError("the origin redirects too many times")

    async def _from_any(self, calls: list[Call], errand: _Errand) -> tuple[Call, Reply]:
        """If every server is in trouble, the first that said so speaks for all."""
        excuse: tuple[Call, Reply] | None = None
        try:
            for call in calls:
                try:
                    reply = await self._send(call, errand)
                except UpstreamError as error:
                    repeatable = errand.method in READS or isinstance(error, _NotSent)
                    if not repeatable or (call is calls[-1] and not excuse):
                        raise
                    continue
                if reply.status not in TROUBLE or errand.method not in READS:
                    self._failover.answered(call.server)
                    return call, reply
                if excuse:
                    reply.close()
                excuse = excuse or (call, reply)
            assert excuse
            kept, excuse = excuse, None
            return kept
        finally:
            if excuse:
                excuse[1].close()

    async def _send(self, call: Call, errand: _Errand) -> Reply:
        requested_at, failed = time.time(), partial(self._failed, call.server)
        target, fields = self._calls.prepare(call, errand.method, errand.fields, requested_at)
        if call.server not in self._addresses:
            self._addresses[call.server] = self._address(call.server)
        exchange = await self._client.request(
            self._addresses[call.server],
            errand.method,
            target,
            fields,
            errand.body,
            timeouts=errand.timeouts,
            failed=failed,
            on_interim=errand.on_interim,
        )
        received = exchange.fields
        if _COMPRESSING.intersection(members(joined(received, "transfer-encoding"))):
            exchange.close()
            raise failed(Failure(Fault.NO_REPLY, "it used a coding that was not offered"))
        if exchange.status == 407 and self._config.proxy:
            exchange.close()
            raise failed(Failure(Fault.UNREACHABLE, "the proxy wants another name or password"))
        self._errors_in_a_row = self._errors_in_a_row + 1 if exchange.status >= 500 else 0
        if self._errors_in_a_row:
            self._erred_at = time.monotonic()
            self._metrics.origin_errors["status"].inc()
        elif self._config.s3 and exchange.status in (400, 403):
            await self._withhold(call.server, exchange)
        for name in (*hop_by_hop(joined(received, "connection")), *self._left_out):
            received.popall(name, None)
        reply = Reply(
            exchange.status,
            received,
            exchange.content_length,
            exchange,
            requested_at=requested_at,
            via=Source.ORIGIN,
            fetched=self._metrics.fetched[Source.ORIGIN],
        )
        reply.connect_seconds, reply.head_seconds = exchange.connect_seconds, exchange.head_seconds
        return reply

    async def _withhold(self, server: Server, exchange: Exchange) -> None:
        """S3 explains a refusal by quoting our credentials. Its code is for the operator."""
        try:
            code = _S3_CODE.search(bytes(await exchange.next()))
            while await exchange.next():
                pass
        except BaseException:
            exchange.close()
            raise
        exchange.content_length = 0
        exchange.fields.popall("content-type", None)
        self._complain(server, f"S3 answered {exchange.status} {code[1].decode() if code else ''}")

    async def _is_well(self, call: Call) -> bool:
        errand = _Errand("HEAD", {"user-agent": "coopcache"}, None, self._timeouts)
        try:
            with closing(await self._send(call, errand)) as reply:
                return reply.status not in TROUBLE
        except UpstreamError:
            return False

    def _address(self, server: Server) -> Address:
        proxy = Proxy.parse(url.get_secret_value()) if (url := self._config.proxy) else None
        return Address(server.endpoint, *self._calls.tls(server), proxy)

    def _failed(self, server: Server, failure: Failure) -> UpstreamError:
        if failure.timed_out:
            kind, cause = "timeout", "the origin did not answer in time"
        elif failure.fault is Fault.UNREACHABLE:
            kind, cause = "connect", "the origin cannot be reached"
        else:
            kind, cause = "protocol", "the origin's reply was cut short or malformed"
        if failure.fault is not Fault.CUT and self._config.backups:
            self._failover.failed(server)
        self._metrics.origin_errors[kind].inc()
        self._complain(server, f"{cause} ({failure})")
        if failure.fault in (Fault.UNREACHABLE, Fault.CONNECT_TIMEOUT):
            return _NotSent(cause, timed_out=failure.timed_out)
        return UpstreamError(cause, silent_origin=failure.fault is Fault.SILENT)

    def _complain(self, server: Server, text: str) -> None:
        if (now := time.monotonic()) >= self._quiet_until:
            self._quiet_until = now + _COMPLAIN_EVERY
            log.warning("%s: %s", Call(server, "").url, text)


def _inherit(fields: Fields, redirect: Fields, request: dict[str, str]) -> None:
    """Whatever made a redirect one viewer's own makes the reply at its end so too."""
    for name in ("vary", *_COOKIES):
        for value in redirect.getall(name, ()):
            fields.add(name.title(), value)
    control = directives(joined(redirect, "cache-control"))
    if "private" in control:
        fields.add("Vary", "Cookie")
    # Storage never saw the credentials, so its `public` does not speak of them.
    if "authorization" in request and "public" not in control:
        fields.add("Vary", "Authorization")
