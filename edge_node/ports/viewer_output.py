"""Replies to viewers: plain HTTP, with Age, Via and Cache-Status."""

import math
import re
import time
from collections.abc import Sequence
from functools import cache

from coopcache.config.sites import Sites
from edge_node.http.fields import end_to_end, joined, serialise
from edge_node.http.request import Request
from edge_node.http.response import Response, plain_text, status_line
from edge_node.http.wire import Buffer, Wire
from edge_node.metrics import EdgeMetrics
from edge_node.outcomes import Source
from edge_node.path.deliver.output import Output, Verdict
from edge_node.presentation import presented, readable_by_scripts
from edge_node.routes import Target
from edge_node.store.hot import Chunk
from edge_node.upstream.decoder import Head

_MISLED_BY_INTERIM = re.compile("Lavf|[Pp]ython-(urllib|requests)")


@cache
def status_name(edge: str) -> str:
    """The edge's name as a structured field wants it: a token cannot begin with a digit."""
    return edge if re.match("[A-Za-z]", edge) else f'"{edge}"'


def cache_status(name: str, verdict: Verdict) -> str:
    parts = [name, f"fwd={verdict.forward}" if verdict.forward else "hit"]
    if verdict.ttl is not None:
        parts.append(f"ttl={math.floor(verdict.ttl)}")
    if verdict.collapsed:
        parts.append("collapsed")
    if verdict.not_stored:
        parts.append(f"not-stored={verdict.not_stored}")
    if verdict.forward:
        parts.append(f"detail={verdict.source}")
    return "; ".join(parts)


def _takes_interim(request: Request) -> bool:
    """ffmpeg and Python's http.client take a 103 for the answer. Bare, the second has no name."""
    headers = request.headers
    bare = "user-agent" not in headers and headers.get("accept-encoding") == "identity"
    misled = bare or _MISLED_BY_INTERIM.match(headers.get("user-agent", ""))
    return request.version == "1.1" and not misled


class ViewerOutput(Output):
    def __init__(
        self, request: Request, wire: Wire, name: str, sites: Sites, metrics: EdgeMetrics
    ) -> None:
        super().__init__(wire)
        self.response = Response(request, wire)
        self.verdict = Verdict("bypass")
        self.began = time.monotonic()
        self.target: Target | None = None
        """Once the request has been routed."""
        self._request, self._name, self._sites, self._metrics = request, name, sites, metrics

    def interim(self, head: Head) -> None:
        """Passes on a 1xx. 100 Continue is ours to say, since the origin is told of no Expect."""
        if head.status != 100 and not self.started and _takes_interim(self._request):
            fields = end_to_end(head.fields.items(), joined(head.fields, "connection"))
            unframed = [pair for pair in fields if pair[0].lower() != "content-length"]
            self.wire.write(status_line(head.status) + serialise(unframed) + b"\r\n")

    def start(
        self, status: int, fields: list[tuple[str, str]], length: int | None, verdict: Verdict
    ) -> None:
        self.started, self.verdict = True, verdict
        if self.target:
            fields = presented(self._sites, self.target, status, fields)
        own = [("Via", f"1.1 {self._name}")]
        own.append(("Cache-Status", cache_status(status_name(self._name), verdict)))
        if verdict.age is not None:
            own.append(("Age", str(max(0, int(verdict.age)))))
        self.response.start(status, fields + own, length)
        self._metrics.replied(status)
        self._metrics.first_byte(time.monotonic() - self.began)

    def offer(self, buffers: Sequence[Buffer], source: Source) -> int:
        return self._count(self.response.offer(buffers), source)

    def offer_file(self, chunk: Chunk, start: int, end: int, source: Source) -> int:
        return self._count(self.response.offer_file(chunk.descriptor, start, end - start), source)

    def finish(self) -> None:
        self.response.finish()

    def explain(self, status: int, explanation: str) -> None:
        fields = plain_text() + readable_by_scripts(self._request.headers, self.target)
        self.say(status, fields, f"{explanation}\n".encode())

    def say(self, status: int, fields: list[tuple[str, str]], body: bytes = b"") -> None:
        """A whole reply of the edge's own."""
        self.start(status, fields, len(body), Verdict("bypass"))
        self.response.write(body)
        self.finish()

    def _count(self, sent: int, source: Source) -> int:
        self.sent += sent
        self._metrics.served[source].value += sent
        return sent
