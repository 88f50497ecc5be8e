"""The MSCR table (Kawabata et al., section III): who probably has a chunk, and its popularity."""

from collections.abc import Iterable
from itertools import count as serials
from math import log2
from typing import NamedTuple

from coopcache.config.mapping import MappingSettings
from coopcache.ids import ChunkId
from coopcache.model.decay import DecayClock, fading
from coopcache.model.locations import Location
from coopcache.model.topology import domain_of, shared_levels
from mapping_server.askers import Askers
from mapping_server.referrals import Referrals
from mapping_server.replacement import LeastFrequent, LeastRecent, Replacement

# Rows are plain tuples of numbers, which the garbage collector soon stops visiting.
_Pcl = tuple[int, float]
"""A node's serial number, and the time from which its listing is active."""
_Row = tuple[float, float, float, float, int, tuple[_Pcl, ...]]
"""The clock's reading, the three counts at that reading, the size, and PCLs from oldest on."""

# An entry that was announced but never asked for ranks as this many requests.
_LEAST_COUNT = 0.5
_UNKNOWN = Location()


class Listing(NamedTuple):
    node: str
    address: int
    age: float
    """Seconds since it became active; negative while it waits for that."""


class Entry(NamedTuple):
    """An entry in a form that can go to another shard, or to Redis."""

    popularity: float = 0.0
    recent: tuple[float, ...] = ()
    size: int = 0
    listings: tuple[Listing, ...] = ()


class MappingTable:
    """Holds at most `max_entries` (N_cont) chunks with `max_pcls` (N_PCL) locations each."""

    def __init__(self, settings: MappingSettings, spread: bool = True) -> None:
        """Of equally near holders the paper prefers the newest, and `spread` the least busy."""
        self._spread = spread
        self._referrals = Referrals()
        self._max_pcls = settings.max_pcls
        self._returned_pcls = settings.returned_pcls
        self._privacy = settings.privacy
        self._delay = settings.activation_delay if settings.activation == "delay" else None
        self._clock = DecayClock(settings.half_life)
        self._rows: dict[ChunkId, _Row] = {}
        self._replacement: Replacement = (
            LeastFrequent(settings.max_entries, self._rank)
            if settings.replacement == "lfu"
            else LeastRecent(settings.max_entries)
        )
        # Forgetting a node retires its serial numbers, which voids its listings without a scan.
        self._serials: dict[str, list[int]] = {}
        self._nodes: dict[int, tuple[str, int]] = {}
        self._askers = Askers()
        self._unused_serials = serials()

    @property
    def half_life(self) -> float:
        return self._clock.half_life

    @half_life.setter
    def half_life(self, seconds: float) -> None:
        self._clock.half_life = seconds

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, chunk: ChunkId) -> bool:
        return chunk in self._rows

    def chunks(self) -> list[ChunkId]:
        return list(self._rows)

    def locate(
        self, chunk: ChunkId, asker: str, asker_address: int, now: float, count: bool = True
    ) -> Location:
        """Answers a lookup. A counted one is a request, and under `delay` lists the asker."""
        if not count and chunk not in self._rows:
            return _UNKNOWN
        row = self._faded(chunk, now, 1.0 if count else 0.0)
        if count:
            self._put(chunk, row)
        _, slow, medium, fast, size, pcls = row
        if count and self._delay is not None:
            self._serial(asker, asker_address)
            self._list(chunk, row, size, asker, now + self._delay)
        fetching = self._askers.add(chunk, asker, now) if count and not self._privacy else ()
        if not pcls:
            return Location((), (), 0, slow, size, (medium, fast), 0, fetching)
        others: list[tuple[str, int]] = []
        elders = None
        for serial, since in pcls:
            node = self._nodes.get(serial)
            if node is not None and since <= now:
                if node[0] == asker:
                    elders = len(others)
                else:
                    others.append(node)
        copies = len(others)
        if copies > 1:
            load = self._referrals.count
            others.sort(key=lambda node: (shared_levels(node[1], asker_address), -load(node[0])))
            others.reverse()
        if count and others and self._spread:
            self._referrals.add(others[0][0])
        holders: tuple[str, ...] = ()
        domains: tuple[int, ...] = ()
        if self._privacy:
            distinct = dict.fromkeys(domain_of(address) for _, address in others)
            domains = tuple(distinct)[: self._returned_pcls]
        else:
            holders = tuple([name for name, _ in others[: self._returned_pcls]])
        elders = copies if elders is None else elders
        return Location(holders, domains, copies, slow, size, (medium, fast), elders, fetching)

    def count(self, chunk: ChunkId, requests: int, now: float) -> None:
        """Adds requests that made no lookup."""
        self._put(chunk, self._faded(chunk, now, requests))

    def stored(self, chunk: ChunkId, size: int, node: str, address: int, now: float) -> None:
        """A completion notice. Under `delay` it does not hasten a listing."""
        row = self._rows.get(chunk)
        if row is None:
            self._put(chunk, row := self._faded(chunk, now))
        serial, active = self._serial(node, address), now + (self._delay or 0.0)
        reading, slow, medium, fast, _, pcls = row
        if not pcls:
            self._rows[chunk] = reading, slow, medium, fast, size, ((serial, active),)
            return
        own = self._serials[node]
        for place, (listed, since) in enumerate(pcls):
            if listed in own:
                # A repeated announcement is no newer a copy.
                pcls = (*pcls[:place], (serial, since), *pcls[place + 1 :])
                self._rows[chunk] = reading, slow, medium, fast, size, pcls
                return
        self._list(chunk, row, size, node, active)

    def dropped(self, chunk: ChunkId, node: str) -> None:
        row = self._rows.get(chunk)
        if row is not None:
            reading, slow, medium, fast, size, pcls = row
            # Most chunks have one copy, and this runs on every eviction.
            was_sole = len(pcls) == 1 and pcls[0][0] in self._serials.get(node, ())
            pcls = () if was_sole else self._without(pcls, node)
            self._rows[chunk] = reading, slow, medium, fast, size, pcls

    def forget_node(self, node: str) -> None:
        for serial in self._serials.pop(node, ()):
            del self._nodes[serial]

    def begin_relisting(self, node: str) -> None:
        """The node is about to announce all that it holds. Its listings stand meanwhile."""
        if own := self._serials.get(node):
            own.append(next(self._unused_serials))
            self._nodes[own[-1]] = self._nodes[own[-2]]

    def end_relisting(self, node: str) -> None:
        """Voids the node's listings that it has not announced since `begin_relisting`."""
        own = self._serials.get(node, [])
        while len(own) > 1:
            del self._nodes[own.pop(0)]

    def remove(self, chunk: ChunkId) -> None:
        if self._rows.pop(chunk, None) is not None:
            self._replacement.remove(chunk)

    def export(self, chunk: ChunkId, now: float) -> Entry:
        """An unknown chunk gives an empty entry."""
        _, slow, medium, fast, size, pcls = self._faded(chunk, now)
        listings = (Listing(*self._nodes[node], now - since) for node, since in self._without(pcls))
        return Entry(slow, (medium, fast), size, tuple(listings))

    def merge(self, chunk: ChunkId, entry: Entry, now: float) -> None:
        """Takes the larger counts and all listings, so that merging twice changes nothing."""
        reading, slow, medium, fast, size, pcls = self._faded(chunk, now)
        their_medium, their_fast, *_ = (*entry.recent, 0.0, 0.0)
        times = dict(self._without(pcls))
        listed = {self._nodes[serial][0] for serial in times}
        for node, address, age in entry.listings:
            if node not in listed:
                times[self._serial(node, address)] = now - age
        pcls = tuple(sorted(times.items(), key=lambda pcl: pcl[1])[-self._max_pcls :])
        counts = max(slow, entry.popularity), max(medium, their_medium), max(fast, their_fast)
        self._put(chunk, (reading, *counts, size or entry.size, pcls))

    def _faded(self, chunk: ChunkId, now: float, new: float = 0.0) -> _Row:
        """The row as of now, with `new` requests added."""
        reading = self._clock.read(now)
        row = self._rows.get(chunk)
        if row is None:
            return reading, new, new, new, 0, ()
        then, slow, medium, fast, size, pcls = row
        a, b, c = fading(reading - then)
        return reading, slow * a + new, medium * b + new, fast * c + new, size, pcls

    def _put(self, chunk: ChunkId, row: _Row) -> None:
        known = chunk in self._rows
        self._rows[chunk] = row
        if known:
            self._replacement.touch(chunk)
        elif (victim := self._replacement.add(chunk)) is not None:
            del self._rows[victim]

    def _rank(self, chunk: ChunkId) -> float:
        """The logarithm of the aged count, plus a term that all entries share at any one time."""
        row = self._rows[chunk]
        return log2(max(row[1], _LEAST_COUNT)) + row[0]

    def _list(self, chunk: ChunkId, row: _Row, size: int, node: str, since: float) -> None:
        pcls = (*(row[5] and self._without(row[5], node)), (self._serials[node][-1], since))
        self._rows[chunk] = (*row[:4], size, pcls[-self._max_pcls :])

    def _without(self, pcls: Iterable[_Pcl], node: str = "") -> tuple[_Pcl, ...]:
        """Leaves out forgotten nodes, and the one given."""
        own = self._serials.get(node, ())
        return tuple([pcl for pcl in pcls if pcl[0] not in own and pcl[0] in self._nodes])

    def _serial(self, node: str, address: int) -> int:
        if node not in self._serials:
            self._serials[node] = [next(self._unused_serials)]
        serial = self._serials[node][-1]
        self._nodes[serial] = node, address
        return serial
