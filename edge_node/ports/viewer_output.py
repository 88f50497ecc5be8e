"""Replies to viewers: plain HTTP, with Age, Via and Cache-Status."""

import math
import re
import time
from collections.abc import Sequence
from functools import cache

from edge_node.http.request import Request
from edge_node.http.response import Response, plain_text
from edge_node.http.wire import Buffer, Wire
from edge_node.metrics import EdgeMetrics
from edge_node.outcomes import Source
from edge_node.path.deliver.output import Output, Verdict
from edge_node.store.hot import Chunk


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


class ViewerOutput(Output):
    def __init__(self, request: Request, wire: Wire, name: str, metrics: EdgeMetrics) -> None:
        super().__init__(wire)
        self.response = Response(request, wire)
        self.verdict = Verdict("bypass")
        self.began = time.monotonic()
        self._name, self._metrics = name, metrics

    def start(
        self, status: int, fields: list[tuple[str, str]], length: int | None, verdict: Verdict
    ) -> None:
        self.started, self.verdict = True, verdict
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
        body = f"{explanation}\n".encode()
        self.start(status, plain_text(), len(body), Verdict("bypass"))
        self.response.write(body)
        self.finish()

    def _count(self, sent: int, source: Source) -> int:
        self.sent += sent
        self._metrics.served[source].value += sent
        return sent
