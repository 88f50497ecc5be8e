"""Who is thought to have each chunk that one request wants: the planner's input."""

import time
from collections import defaultdict

from coopcache.ids import ChunkId
from coopcache.model.locations import Location
from edge_node.http.ranges import Span
from edge_node.path.fetch.loan import SMALLEST_ALLOWANCE
from edge_node.path.fetch.lookups import Lookups
from edge_node.path.fetch.network import Network
from edge_node.path.plan.source_order import Piece
from edge_node.store.record import Edition, Guess, Record


class Leads:
    def __init__(self, network: Network, lookups: Lookups) -> None:
        self.lookups = lookups
        self.planned: dict[ChunkId, str | None] = {}
        """Drawn once for each chunk, since a plan may lend only a share of the time."""
        self._network = network
        self._ruled_out: defaultdict[int, set[str]] = defaultdict(set)
        self._last_lender = ""
        self._fetching: tuple[str, ...] = ()
        """Edges that missed the first chunk just before us, and will be fetching the next too."""

    def lent_by(self, name: str) -> None:
        self._last_lender = name

    def rule_out(self, name: str, indexes: range) -> None:
        for index in indexes:
            self._ruled_out[index].add(name)
        self._last_lender = ""
        self._fetching = tuple(other for other in self._fetching if other != name)

    async def gather(
        self, of: Edition, indexes: range, window: int, least: int, slack: float
    ) -> None:
        """Looks the chunks up, and waits for those of the first `window` that need the answer."""
        network, unplanned = self._network, []
        for index in indexes:
            if (chunk := of.chunk(index)) not in self.planned:
                self.planned[chunk] = network.cooperator.planned_lender(chunk)
            lender = self.planned[chunk]
            if not lender or lender in self._ruled_out.get(index, ()) or not network.pace(lender):
                unplanned.append(index)
        self.look_up(of, indexes if network.always_locate else unplanned)
        download = network.cooperator.download
        if download.rate and network.roster.has_peers:
            needed = [of.chunk(index) for index in unplanned if index < indexes[0] + window]
            await self.lookups.wait(needed, slack, download.available(time.monotonic()) >= least)

    def look_up(self, of: Edition, indexes: range | list[int]) -> None:
        if self._network.always_locate or self._network.cooperator.download.rate:
            self.lookups.ask([of.chunk(index) for index in indexes])

    def pieces(self, of: Record | Guess, span: Span, indexes: range, tokens: float) -> list[Piece]:
        pieces, size = [], self._network.chunk_size
        for index in indexes:
            chunk, base = of.chunk(index), index * size
            ruled_out = self._ruled_out.get(index, ())
            location = self._location(chunk, index)
            start, end = max(base, span.start), min(base + size, span.end)
            listed = location.size if location else 0
            if isinstance(of, Record):
                end = max(start, min(end, of.length or 0))
                expected = end - start
            else:
                # The object may be small, so offer what tokens there are and let the lender judge.
                likely = int(max(min(of.length - base, tokens), SMALLEST_ALLOWANCE))
                expected = min(listed or likely, end - start)
            planned = self.planned.get(chunk)
            pieces.append(Piece(start, end, expected, planned, location, None, ruled_out))
            # Where a new object ends is not known, unless a holder's chunks show it.
            may_be_last = 0 < listed < size or (self._fetching and not listed)
            if isinstance(of, Guess) and (may_be_last or of.comes_whole):
                break
        return pieces

    def _location(self, chunk: ChunkId, index: int) -> Location | None:
        location = self.lookups.answer(chunk)
        if location is None and self._last_lender:
            # Sooner than wait for a second lookup: who had one chunk often has the next.
            location = Location((self._last_lender,))
        if location and self.lookups.has_counted(chunk):
            ruled_out = self._ruled_out.get(index, ())
            self._fetching = tuple(name for name in location.fetching if name not in ruled_out)
        elif location and self._fetching:
            in_order = sorted(self._fetching, key=lambda name: name != self._last_lender)
            return location._replace(fetching=tuple(in_order))
        return location
