"""Requests to one configured origin."""

import logging
import re
import ssl
import time
from urllib.parse import urlsplit

import aiohttp
from yarl import URL

from coopcache.config import OriginConfig
from coopcache.process.trust import tls_context
from edge_node.http.fields import Fields, hop_by_hop, joined, members
from edge_node.http.request import Body
from edge_node.metrics import EdgeMetrics
from edge_node.outcomes import Source
from edge_node.upstream.reply import Reply, UpstreamError
from edge_node.upstream.session import FAILURES, BodyStream, new_session

log = logging.getLogger(__name__)
_is_token = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+").fullmatch
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_COMPRESSING = {"gzip", "x-gzip", "deflate", "compress"}
_COMPLAIN_EVERY = 5.0


class Origin:
    def __init__(self, config: OriginConfig, metrics: EdgeMetrics) -> None:
        self._config = config
        self._metrics = metrics
        secure = config.url.lower().startswith("https")
        tls = tls_context(ssl.Purpose.SERVER_AUTH, ca=config.ca) if secure else None
        self._server_name = urlsplit(f"//{config.host}").hostname if config.host and tls else None
        timeouts = config.connect_timeout, config.read_timeout
        self._pooled = new_session(tls, *timeouts)
        # The origin may close an idle connection just as we use it, and a write cannot be resent.
        self._unpooled = new_session(tls, *timeouts, pooled=False)
        self._left_out = ("content-length", *("set-cookie", "set-cookie2") * config.drop_cookies)
        self._quiet_until = 0.0

    async def close(self) -> None:
        await self._pooled.close()
        await self._unpooled.close()

    async def fetch(
        self, method: str, url: str, fields: dict[str, str], body: Body | None = None
    ) -> Reply:
        if self._config.host:
            fields = fields | {"host": self._config.host}
        if self._config.drop_cookies:
            fields = {name: value for name, value in fields.items() if name != "cookie"}
        session = self._pooled if method in ("GET", "HEAD") else self._unpooled
        requested_at = time.time()
        try:
            response = await session.request(
                method,
                URL(url, encoded=True),
                headers=fields,
                data=body,
                allow_redirects=False,
                server_hostname=self._server_name,
            )
        except FAILURES as error:
            raise body.failure if body and body.failure else self._failed(error) from None
        received = Fields(response.headers)
        codings = members(joined(received, "transfer-encoding"))
        if response.status < 200 or _COMPRESSING.intersection(codings):
            response.close()
            raise self._failed(ValueError("it used a protocol or coding that we did not offer"))
        if response.status >= 500:
            self._metrics.origin_errors["status"].inc()
        return Reply(
            response.status,
            self._passed_on(received),
            0 if response.status == 204 else None if codings else response.content_length,
            BodyStream(response, self._failed),
            requested_at=requested_at,
            via=Source.ORIGIN,
            fetched=self._metrics.fetched[Source.ORIGIN],
        )

    def _passed_on(self, received: Fields) -> Fields:
        for name in (*hop_by_hop(joined(received, "connection")), *self._left_out):
            received.popall(name, None)
        # aiohttp reads replies leniently, and what it lets in must not split ours.
        return Fields(
            [
                (name, (value if value.isprintable() else _CONTROL.sub(" ", value)).strip())
                for name, value in received.items()
                if _is_token(name)
            ]
        )

    def _failed(self, error: Exception) -> UpstreamError:
        if isinstance(error, TimeoutError):
            kind, cause = "timeout", "the origin did not answer in time"
        elif isinstance(error, aiohttp.ClientConnectorError):
            kind, cause = "connect", "the origin cannot be reached"
        else:
            kind, cause = "protocol", "the origin's reply was cut short or malformed"
        self._metrics.origin_errors[kind].inc()
        if (now := time.monotonic()) >= self._quiet_until:
            self._quiet_until = now + _COMPLAIN_EVERY
            # Other errors quote the URL, whose query may hold a viewer's token.
            detail = error if kind == "connect" else type(error).__name__
            log.warning("%s: %s (%s)", self._config.url, cause, detail)
        silent = isinstance(error, aiohttp.SocketTimeoutError)
        return UpstreamError(cause, timed_out=kind == "timeout", silent_origin=silent)
