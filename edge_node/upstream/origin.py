"""Requests to one configured origin."""

import logging
import ssl
import time
from urllib.parse import urlsplit

from coopcache.config import Endpoint, OriginConfig
from coopcache.process.trust import tls_context
from edge_node.http.fields import hop_by_hop, joined, members
from edge_node.http.request import Body
from edge_node.metrics import EdgeMetrics
from edge_node.outcomes import Source
from edge_node.upstream.client import Client, Timeouts
from edge_node.upstream.dialler import Address
from edge_node.upstream.exchange import Failure, Fault
from edge_node.upstream.reply import Reply, UpstreamError

log = logging.getLogger(__name__)
_COMPRESSING = {"gzip", "x-gzip", "deflate", "compress"}
_COMPLAIN_EVERY = 5.0


class Origin:
    def __init__(self, config: OriginConfig, metrics: EdgeMetrics) -> None:
        self._config = config
        self._metrics = metrics
        parts = urlsplit(config.url)
        secure = parts.scheme == "https"
        tls = tls_context(ssl.Purpose.SERVER_AUTH, ca=config.ca) if secure else None
        server_name = urlsplit(f"//{config.host}").hostname if config.host and tls else None
        endpoint = Endpoint(parts.hostname or "", parts.port or (443 if secure else 80))
        self._address = Address(endpoint, tls, server_name)
        self._path_starts = len(config.url) - len(parts.path)
        self._timeouts = Timeouts(config.connect_timeout, config.read_timeout)
        self._client = Client()
        self._left_out = ("content-length", *("set-cookie", "set-cookie2") * config.drop_cookies)
        self._quiet_until = 0.0

    async def close(self) -> None:
        self._client.close()

    async def fetch(
        self,
        method: str,
        url: str,
        fields: dict[str, str],
        body: Body | None = None,
        *,
        timeouts: Timeouts | None = None,
    ) -> Reply:
        if self._config.host:
            fields = fields | {"host": self._config.host}
        if self._config.drop_cookies:
            fields = {name: value for name, value in fields.items() if name != "cookie"}
        requested_at = time.time()
        exchange = await self._client.request(
            self._address,
            method,
            url[self._path_starts :],
            fields,
            body,
            timeouts=timeouts or self._timeouts,
            failed=self._failed,
        )
        received = exchange.fields
        if _COMPRESSING.intersection(members(joined(received, "transfer-encoding"))):
            exchange.close()
            raise self._failed(Failure(Fault.NO_REPLY, "it used a coding that was not offered"))
        if exchange.status >= 500:
            self._metrics.origin_errors["status"].inc()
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

    def _failed(self, failure: Failure) -> UpstreamError:
        if failure.timed_out:
            kind, cause = "timeout", "the origin did not answer in time"
        elif failure.fault is Fault.UNREACHABLE:
            kind, cause = "connect", "the origin cannot be reached"
        else:
            kind, cause = "protocol", "the origin's reply was cut short or malformed"
        self._metrics.origin_errors[kind].inc()
        if (now := time.monotonic()) >= self._quiet_until:
            self._quiet_until = now + _COMPLAIN_EVERY
            log.warning("%s: %s (%s)", self._config.url, cause, failure)
        silent = failure.fault is Fault.SILENT
        return UpstreamError(cause, timed_out=failure.timed_out, silent_origin=silent)
