"""Breadcrumbs (Kawabata et al., section II): trails that lead a query to a recent receiver."""

import math
from collections import OrderedDict
from dataclasses import dataclass

from coopcache.ids import ChunkId


@dataclass(slots=True)
class Crumb:
    upstream: str | None
    """Where the content came from; None for the origin or this node's own store."""
    downstream: str
    content_time: float
    query_time: float = -math.inf


class Breadcrumbs:
    """An LRU table of crumbs. `content_timeout` is the paper's T_f, `query_timeout` its T_q."""

    def __init__(self, entries: int, content_timeout: float, query_timeout: float) -> None:
        self._entries = entries
        self._content_timeout = content_timeout
        self._query_timeout = query_timeout
        self._crumbs: OrderedDict[ChunkId, Crumb] = OrderedDict()

    def __len__(self) -> int:
        return len(self._crumbs)

    def leave(self, chunk: ChunkId, upstream: str | None, downstream: str, now: float) -> None:
        """Records that the chunk has passed down to a child."""
        earlier = self._crumbs.pop(chunk, None)
        query_time = earlier.query_time if earlier else -math.inf
        self._crumbs[chunk] = Crumb(upstream, downstream, now, query_time)
        if len(self._crumbs) > self._entries:
            self._crumbs.popitem(last=False)

    def follow(self, chunk: ChunkId, asker: str, now: float) -> str | None:
        """The child to which a query should be diverted, if the trail is live."""
        crumb = self._crumbs.get(chunk)
        if crumb is None:
            return None
        live = (
            now - crumb.content_time <= self._content_timeout
            or now - crumb.query_time <= self._query_timeout
        )
        # A trail that leads back to the asker is stale, or it would not be asking.
        if not live or crumb.downstream == asker:
            del self._crumbs[chunk]
            return None
        crumb.query_time = now
        self._crumbs.move_to_end(chunk)
        return crumb.downstream

    def leads_away(self, chunk: ChunkId, asker: str) -> bool:
        """Whether `follow` might divert a query. It changes nothing."""
        return chunk in self._crumbs and self._crumbs[chunk].downstream != asker

    def erase(self, chunk: ChunkId, dead_end: str) -> None:
        """Removes the crumb, unless newer content has since gone another way."""
        crumb = self._crumbs.get(chunk)
        if crumb is not None and crumb.downstream == dead_end:
            del self._crumbs[chunk]
