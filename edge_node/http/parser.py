"""Bytes in, requests out, within the stated limits. It touches no socket."""

import re
from collections import deque
from collections.abc import Callable, Mapping

import httptools

from coopcache.config.tuning import Limits
from edge_node.http.request import Body, Refusal, Request

SLICE = 16 * 1024
"""The most that may be fed at once, which bounds how many requests can queue."""
_FRAMING = frozenset(
    {"connection", "proxy-connection", "content-length", "transfer-encoding", "upgrade"}
)
_PLAIN_GET = re.compile(rb"GET (/[\w!$%&'()*+,./:;=?@~-]*) HTTP/1\.1\r\n")
_LONGEST_REMEMBERED = 2048


class RequestParser:
    def __init__(self, limits: Limits, client: str, on_body_demand: Callable[[], None]) -> None:
        self.requests: deque[Request | Refusal] = deque()
        self.body: Body | None = None
        """The body that is arriving now."""
        self.in_head = False
        self.ended = False
        """Nothing more on this connection can be trusted to begin a request."""
        self._client = client
        self._on_body_demand = on_body_demand
        self._parser = httptools.HttpRequestParser(self)
        self._url = b""
        self._headers: dict[str, str] = {}
        self._head_size = 0
        self._fed_since_progress = 0
        self._last_headers: Mapping[str, str] = {}
        self.limit(limits)

    def limit(self, limits: Limits) -> None:
        self._limits = limits
        # Copied, since a settings object's attributes are slow to read for every request.
        self._url_size, self._header_size = limits.url_size, limits.header_size
        self._last_block: bytes | None = None

    def feed(self, data: bytes | memoryview) -> None:
        """A player sends the same fields with GET after GET, so those are parsed only once."""
        line = None if self.in_head or self.body else _PLAIN_GET.match(data)
        if line is None or line.end(1) - 4 > self._url_size:
            self._parse(data)
            return
        target, block, queued = line[1].decode(), bytes(data[line.end() :]), len(self.requests)
        if block == self._last_block:
            self.requests.append(
                Request("GET", target, "1.1", self._last_headers, True, self._client)
            )
            return
        self._parse(data)
        whole = block.find(b"\r\n\r\n") == len(block) - 4
        if whole and len(block) <= _LONGEST_REMEMBERED and len(self.requests) == queued + 1:
            request = self.requests[-1]
            if isinstance(request, Request) and request.keep_alive and not self.ended:
                self._last_block, self._last_headers = block, request.headers

    def _parse(self, data: bytes | memoryview) -> None:
        self._last_block = None
        self._fed_since_progress += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade:
            self.ended = True
        except httptools.HttpParserCallbackError as error:
            if not isinstance(error.__context__, Refusal):
                raise
            self.fail(error.__context__)
        except httptools.HttpParserError as error:
            self.fail(Refusal(400, f"malformed request: {error}"))
        else:
            # httptools gathers an unfinished field out of our sight.
            if self._fed_since_progress > self._url_size + self._header_size + SLICE:
                self.fail(self._too_many_fields())

    def fail(self, refusal: Refusal) -> None:
        self.ended = True
        if self.body:
            self.body.end(refusal)
        else:
            self.requests.append(refusal)

    def close(self) -> None:
        """Breaks the cycle through the C parser, so that memory is freed at once."""
        self.ended = True
        del self._parser, self._on_body_demand

    def on_url(self, piece: bytes) -> None:
        self.in_head = True
        self._url += piece
        if len(self._url) > self._url_size:
            raise Refusal(414, f"the URL is longer than {self._url_size} bytes")

    def on_header(self, raw_name: bytes, raw_value: bytes) -> None:
        self._head_size += len(raw_name) + len(raw_value) + 4
        if self._head_size > self._header_size:
            raise self._too_many_fields()
        name = raw_name.decode().lower()
        value = raw_value.decode("utf-8", "surrogateescape").strip(" \t")
        if name in self._headers:
            if name == "host":
                raise Refusal(400, "more than one Host field")
            value = f"{self._headers[name]}{'; ' if name == 'cookie' else ', '}{value}"
        self._headers[name] = value

    def on_headers_complete(self) -> None:
        parser, headers = self._parser, self._headers
        method, keep_alive = parser.get_method().decode(), parser.should_keep_alive()
        request = Request(
            method, self._url.decode("latin-1"), "1.1", headers, keep_alive, self._client
        )
        # Only HTTP/1.1 keeps a connection alive without being asked to.
        if not (keep_alive and "host" in headers and _FRAMING.isdisjoint(headers)):
            self._read_framing(request)
        self._url, self._headers, self._fed_since_progress = b"", {}, 0
        self.in_head = False
        self.requests.append(request)

    def on_body(self, piece: bytes) -> None:
        assert self.body
        self._fed_since_progress = 0
        self._check_body_size(self.body.received + len(piece))
        self.body.feed(piece)

    def on_message_complete(self) -> None:
        self._head_size = 0
        if self.body:
            self.body.end()
            # Trailer fields are dropped, and must not leak into the next request.
            self.body, self._headers = None, {}

    def _read_framing(self, request: Request) -> None:
        headers = request.headers
        request.version = self._parser.get_http_version()
        if request.version not in ("1.1", "1.0"):
            raise Refusal(505, "use HTTP/1.1")
        if request.version == "1.1" and "host" not in headers:
            raise Refusal(400, "the Host field is missing")
        if "content-length" in headers or "transfer-encoding" in headers:
            self.body = request.body = self._expect_body(request)
        if "upgrade" in headers:
            request.keep_alive = False

    def _expect_body(self, request: Request) -> Body | None:
        coding = request.headers.get("transfer-encoding")
        if coding is None:
            length = int(request.headers["content-length"].lstrip("0") or 0)
            if not length:
                return None
            self._check_body_size(length)
        elif (
            coding.lower() != "chunked"
            or request.version != "1.1"
            or "content-length" in request.headers
        ):
            raise Refusal(400, "ambiguous framing: send Content-Length or chunked, alone")
        if request.method in ("GET", "HEAD") or self._parser.should_upgrade():
            raise Refusal(400, "this request may not have a body")
        return Body(self._on_body_demand, self._limits.request_timeout)

    def _check_body_size(self, size: int) -> None:
        if size > self._limits.body_size:
            raise Refusal(413, f"the body is larger than {self._limits.body_size} bytes")

    def _too_many_fields(self) -> Refusal:
        return Refusal(431, f"the header fields are larger than {self._header_size} bytes")
