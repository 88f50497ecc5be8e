"""Which segment follows which, as the playlists that this edge has served say. No I/O."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import urlsplit

from coopcache.playlists import Allowance, BadPlaylist, Reference, references, resolve, successions
from edge_node.http.request import Refusal
from edge_node.routes import Routes, Target

LARGEST_READ = 1024**2
"""XML is parsed in one go, which holds up the edge."""
_MOST_KNOWN = 50_000
"""About 15 MB."""
_MOST_IN_A_PLAYLIST = 25_000
_LONGEST_KEY = 512


class Segment(NamedTuple):
    key: str
    start: int = 0
    stop: int | None = None
    """None for a whole object."""

    @property
    def place(self) -> tuple[str, int]:
        """What a request for it is known by."""
        return self.key, self.start


class Base(NamedTuple):
    """The request that names are relative to."""

    target: Target
    authority: str
    """The viewer's Host. A name with another is not asked of us."""

    @property
    def url(self) -> str:
        return f"http://{self.authority}{self.target.path}?{self.target.raw.partition('?')[2]}"


class Order:
    def __init__(self, routes: Routes, most: int = _MOST_KNOWN) -> None:
        self._routes, self._most = routes, most
        self._next: OrderedDict[tuple[str, int], Segment] = OrderedDict()
        self.after = self._next.get

    def learn(self, playlist: bytes, base: Base) -> Iterator[None]:
        """Yields after each name, so that the caller can pause. A bad playlist teaches less."""
        named = references(
            playlist,
            base.url,
            Allowance(_MOST_IN_A_PLAYLIST, LARGEST_READ),
            is_ours=lambda url: urlsplit(url).netloc == base.authority,
        )
        last: dict[int, tuple[Reference, Segment | None]] = {}
        try:
            for before, after in successions(named):
                seen, earlier = last.get(before.track, (None, None))
                if seen is not before:
                    earlier = self.segment(base, before.url, before.span)
                later = self.segment(base, after.url, after.span)
                last[after.track] = after, later
                if earlier and later:
                    self._keep(earlier, later)
                yield
        except (BadPlaylist, ValueError):
            return

    def segment(self, base: Base, url: str, span: range | None) -> Segment | None:
        """None unless it is an object of the same origin."""
        try:
            parts = urlsplit(resolve(base.url, url))
            if parts.netloc != base.authority or parts.scheme not in ("http", "https"):
                return None
            raw = f"{parts.path}?{parts.query}" if parts.query else parts.path
            target = self._routes.resolve(raw, base.target.host)
        except (BadPlaylist, Refusal, ValueError):
            return None
        if target.origin is not base.target.origin or len(target.key) > _LONGEST_KEY:
            return None
        if span is None:
            return Segment(target.key)
        return Segment(target.key, span.start, span.stop) if span and span.start >= 0 else None

    def _keep(self, earlier: Segment, later: Segment) -> None:
        self._next[earlier.place] = later
        self._next.move_to_end(earlier.place)
        if len(self._next) > self._most:
            self._next.popitem(last=False)
