"""Keeps the chunks that are forecast to save the most origin traffic in the whole cluster.

This is Local-Greedy (Borst et al.), decided on each miss, with a price on ICCB (Devi et al.) and
with counts and copies from the mapping servers (Kawabata et al.).
"""

from collections import OrderedDict
from heapq import heapify, heappop, heappush
from itertools import islice

from coopcache.ids import ChunkId
from coopcache.model.decay import DecayClock
from coopcache.model.locations import Location
from coopcache.model.positions import follows
from edge_node.cooperation.forecast import BLANK, Appraiser, Record, counted, revised, size_in
from edge_node.cooperation.policies.base import Arrival

_SAMPLES = 6
"""Chunks appraised for each one evicted."""
# The room that a large victim leaves over fills again, but with chunks worth this much less.
_LEFTOVER_LOSS = 0.1
# Without a margin, the equal chunks of one large object would each evict the one before.
_MARGIN = 1.05
_LEAST_SHORTLIST = 8
_MOST_DOUBTS = 1024
_MOST_CANDIDATES = 4 * _MOST_DOUBTS
_MOST_REAPPRAISALS = 16
_MOST_GHOSTS = 32_768
_GUESTS_PER_ARRIVAL = 4
_UNANSWERED_WHEN_ALONE = 8


class Adaptive:
    """Without an appraiser it is LRU. With one, a sweep of the store feeds a heap of victims.

    The sweep runs ahead of eviction, once a report interval, so that the mapping servers can
    correct what is believed about a chunk before it is evicted for that.
    """

    def __init__(self, capacity: int, clock: DecayClock) -> None:
        self.capacity = capacity
        self.used = 0
        self.appraiser: Appraiser | None = None
        self.most_ghosts = _MOST_GHOSTS
        self._clock = clock
        self._held: OrderedDict[ChunkId, Record] = OrderedDict()
        # The counts of chunks lately refused or evicted.
        self._ghosts: OrderedDict[ChunkId, Record] = OrderedDict()
        # Required chunks stay for as long as LRU would keep them: until `_offered` reaches this.
        self._guests: OrderedDict[ChunkId, tuple[int, int]] = OrderedDict()
        self._offered = 0
        self._candidates: list[tuple[float, ChunkId]] = []
        self._appraised_ahead = 0
        self._arrivals = self._evictions = self._unanswered = 0

    @property
    def alone(self) -> bool:
        """Whether chunks arrive with no word from a mapping server."""
        return self._unanswered >= _UNANSWERED_WHEN_ALONE

    def hit(self, chunk: ChunkId, now: float, times: int = 1) -> None:
        held = self._held
        if chunk in held:
            held[chunk] = counted(held[chunk], self._clock.read(now), times, times)
            held.move_to_end(chunk)
        else:
            self._guests[chunk] = self._guests.pop(chunk)[0], self._offered + self.capacity
            record = self._ghosts.pop(chunk, BLANK)
            self._haunt(chunk, counted(record, self._clock.read(now), times, times))

    def lent(self, chunk: ChunkId, now: float) -> None:
        if chunk in self._held:
            self._held[chunk] = counted(self._held[chunk], self._clock.read(now), 0.0)

    def admit(
        self, chunk: ChunkId, size: int, arrival: Arrival, now: float
    ) -> list[ChunkId] | None:
        if size > self.capacity:
            return None
        reading = self._clock.read(now)
        self._arrivals += 1
        self._offered += size
        if self._guests:
            self._settle_guests(now)
        record = revised(self._ghosts.pop(chunk, BLANK), reading, arrival.location, 1.0, size)
        if arrival.required:
            self._haunt(chunk, record)
            self._guests[chunk] = size, self._offered + self.capacity
            self.used += size
            return self.shrink(now)
        self._unanswered = self._unanswered + 1 if arrival.location is None else 0
        if self.appraiser is None:
            evicted = self._make_room(size, now)
            self._hold(chunk, record, size)
            return evicted
        value = self.appraiser.value(record, reading)
        room = self.used + size - self.capacity
        victims = self._victims(self.appraiser, room, value * size / _MARGIN, reading, chunk)
        if victims is None:
            self._haunt(chunk, record)
            return None
        for victim in victims:
            self._evict(victim)
        self._hold(chunk, record, size)
        heappush(self._candidates, (value, chunk))
        return victims

    def restore(self, chunk: ChunkId, size: int, now: float) -> list[ChunkId]:
        if self.used + size > self.capacity:
            return [chunk]
        record = self._ghosts.pop(chunk, BLANK)
        self._hold(chunk, revised(record, self._clock.read(now), None, size=size), size)
        return []

    def forget(self, chunk: ChunkId) -> None:
        if chunk in self._held:
            self._evict(chunk)
        else:
            self.used -= self._guests.pop(chunk)[0]

    def size_of(self, chunk: ChunkId) -> int | None:
        if chunk in self._held:
            return size_in(self._held[chunk])
        return self._guests[chunk][0] if chunk in self._guests else None

    def shrink(self, now: float) -> list[ChunkId]:
        return self._make_room(0, now)

    def doubts(self) -> list[ChunkId]:
        """The likeliest victims of the next interval, and the next stretch of the sweep."""
        arrivals, evictions = self._arrivals, self._evictions
        self._arrivals = self._evictions = 0
        self._shortlist(min(_LEAST_SHORTLIST + evictions, _MOST_DOUBTS // 2))
        if self.appraiser is None or self.alone or not arrivals:
            return []
        stretch = min(_SAMPLES * evictions + arrivals // 2 + 1, _MOST_DOUBTS // 2)
        shortlist = [chunk for _, chunk in self._candidates]
        return list(dict.fromkeys(shortlist + self._sweep(stretch)))

    def learn(self, answers: dict[ChunkId, Location], now: float) -> None:
        if self.appraiser is None:
            return
        held, value, reading = self._held, self.appraiser.value, self._clock.read(now)
        candidates = [candidate for candidate in self._candidates if candidate[1] not in answers]
        for chunk, location in answers.items():
            if chunk in held:
                record = held[chunk] = revised(held[chunk], reading, location)
                candidates.append((value(record, reading), chunk))
        heapify(candidates)
        self._candidates = candidates
        self._appraised_ahead = 2 * len(answers)

    def _make_room(self, size: int, now: float) -> list[ChunkId]:
        """Evicts whatever it takes: the cheapest or least recent first, and guests last."""
        evicted: list[ChunkId] = []
        while self.used + size > self.capacity:
            victims = None
            if self.appraiser is not None:
                victims = self._victims(self.appraiser, 1, float("inf"), self._clock.read(now))
            for victim in victims or [next(iter(self._held or self._guests))]:
                self.forget(victim)
                evicted.append(victim)
        return evicted

    def _victims(
        self,
        appraiser: Appraiser,
        room: int,
        worth: float,
        reading: float,
        arriving: ChunkId | None = None,
    ) -> list[ChunkId] | None:
        """The cheapest chunks that free `room`, or None if they are worth more than `worth`."""
        victims: dict[ChunkId, float] = {}
        # Room that is free now is worth as much as room that will be left over. Taken for a gift,
        # it would let every chunk evict a better one of the same size.
        free = self.capacity - self.used
        while room > 0:
            cheapest = self._cheapest(appraiser, victims, reading)
            if cheapest is not None:
                value, chunk = cheapest
                victims[chunk] = value
                record = self._held[chunk]
                if arriving is not None and follows(chunk, arriving):
                    # The viewer is on the way to it. Valued without that request, it would lose
                    # to every chunk before it, and be gone when its turn came.
                    value = appraiser.value(counted(record, reading, 1.0), reading)
                size = size_in(record)
                leftover = max(size - room, 0)
                worth -= value * (size + (1 - _LEFTOVER_LOSS) * (free - leftover))
                room, free = room - size, 0
            if cheapest is None or worth < 0:
                for chunk, value in victims.items():
                    heappush(self._candidates, (value, chunk))
                self._appraised_ahead -= 1
                return None
            self._appraised_ahead -= _SAMPLES
        self._evictions += len(victims)
        return list(victims)

    def _cheapest(
        self, appraiser: Appraiser, taken: dict[ChunkId, float], reading: float
    ) -> tuple[float, ChunkId] | None:
        held = self._held
        if len(self._candidates) > _MOST_CANDIDATES:
            self._shortlist(_MOST_DOUBTS)
        candidates = self._candidates
        reappraisals = 0
        while len(taken) < len(held):
            if self._appraised_ahead < 0 or not candidates:
                self._appraised_ahead = _SAMPLES - 1
                for chunk in self._sweep(_SAMPLES):
                    heappush(candidates, (appraiser.value(held[chunk], reading), chunk))
            believed, chunk = heappop(candidates)
            if chunk in held and chunk not in taken:
                value = appraiser.value(held[chunk], reading)
                reappraisals += 1
                if value <= believed or reappraisals > _MOST_REAPPRAISALS:
                    return value, chunk
                heappush(candidates, (value, chunk))
        return None

    def _sweep(self, count: int) -> list[ChunkId]:
        chunks = list(islice(self._held, count))
        for chunk in chunks:
            self._held.move_to_end(chunk)
        return chunks

    def _shortlist(self, count: int) -> None:
        values: dict[ChunkId, float] = {}
        for value, chunk in sorted(self._candidates):
            if len(values) == count:
                break
            if chunk in self._held:
                values.setdefault(chunk, value)
        self._candidates = [(value, chunk) for chunk, value in values.items()]

    def _hold(self, chunk: ChunkId, record: Record, size: int) -> None:
        self._held[chunk] = record
        self.used += size

    def _evict(self, chunk: ChunkId) -> None:
        record = self._held.pop(chunk)
        self.used -= size_in(record)
        self._haunt(chunk, record)

    def _haunt(self, chunk: ChunkId, record: Record) -> None:
        self._ghosts[chunk] = record
        while len(self._ghosts) > self.most_ghosts:
            self._ghosts.popitem(last=False)

    def _settle_guests(self, now: float) -> None:
        """Lets the required chunks whose time is up compete like any other."""
        for chunk, (size, until) in list(islice(self._guests.items(), _GUESTS_PER_ARRIVAL)):
            if until < self._offered:
                self.forget(chunk)
                self.restore(chunk, size, now)
