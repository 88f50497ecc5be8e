"""Follows a plan lazily, and leaves the room that it has not filled to another policy."""

from collections import OrderedDict

from coopcache.ids import ChunkId, nth_chunk, object_id
from coopcache.model.planning import EdgePlan, PlanChange
from edge_node.cooperation.pins import Pins
from edge_node.cooperation.policies.base import Arrival, Ranking

_Shelf = OrderedDict[ChunkId, int]
_CHECKS_PER_ARRIVAL = 4
# The search for the stored chunks of a newly pinned object ends at a gap this long.
_LONGEST_GAP = 16


class Planned:
    """Keeps planned and pinned chunks as they arrive. Nothing is evicted except for room.

    Unplanned chunks go first. A planned chunk yields only to a pinned or a required one, and a
    pinned chunk never does.
    """

    def __init__(self, plan: EdgePlan, rest: Ranking) -> None:
        self.capacity = rest.capacity
        self._plan = plan
        self._rest = rest
        self._pins = Pins()
        self._pinned_keys: tuple[str, ...] = ()
        # What a plan confirms moves to the back, so what a reset orphans is found at the front.
        self._planned: _Shelf = OrderedDict()
        self._pinned: _Shelf = OrderedDict()
        self._pinned_bytes = 0
        self._unchecked = 0
        self._required: dict[ChunkId, int] = {}
        self._required_bytes = 0

    @property
    def used(self) -> int:
        return self.capacity - self._rest.capacity + self._rest.used

    def hit(self, chunk: ChunkId, now: float, times: int = 1) -> None:
        if chunk not in self._planned and chunk not in self._pinned:
            self._rest.hit(chunk, now, times)

    def lent(self, chunk: ChunkId, now: float) -> None:
        if chunk not in self._planned and chunk not in self._pinned:
            self._rest.lent(chunk, now)

    def admit(
        self, chunk: ChunkId, size: int, arrival: Arrival, now: float
    ) -> list[ChunkId] | None:
        if self._unchecked > 0:
            self._check_front(self._planned, size, now)
            self._check_front(self._pinned, size, now)
            self._unchecked -= 1
        shelf = self._shelf_for(chunk)
        if shelf is None and not arrival.required:
            gone = self._rest.admit(chunk, size, arrival, now)
            return self._unrequire(gone) if gone and self._required else gone
        evicted: list[ChunkId] = []
        if arrival.required or shelf is self._pinned:
            if size > self.capacity - self._pinned_bytes:
                return None
            evicted = self._displace(size)
        elif size > self._rest.capacity:
            return None
        if shelf is not None:
            self._shelve(chunk, size, shelf)
            return evicted + self._unrequire(self._rest.shrink(now))
        evicted += self._unrequire(self._rest.admit(chunk, size, arrival, now) or [])
        if self._planned:
            self._required[chunk] = size
            self._required_bytes += size
        return evicted

    def restore(self, chunk: ChunkId, size: int, now: float) -> list[ChunkId]:
        if self._shelf_for(chunk) is None:
            return self._unrequire(self._rest.restore(chunk, size, now))
        evicted = self.admit(chunk, size, Arrival(), now)
        return [chunk] if evicted is None else evicted

    def forget(self, chunk: ChunkId) -> None:
        if chunk in self._planned:
            self._rest.capacity += self._planned.pop(chunk)
        elif chunk in self._pinned:
            size = self._pinned.pop(chunk)
            self._rest.capacity += size
            self._pinned_bytes -= size
        else:
            self._rest.forget(chunk)
            self._unrequire([chunk])

    def resize(self, capacity: int, now: float) -> list[ChunkId]:
        """Names those to evict: pinned chunks only when nothing else is left."""
        self._rest.capacity += capacity - self.capacity
        self.capacity = capacity
        displaced = []
        while self._rest.capacity < 0:
            displaced.append(next(iter(self._planned or self._pinned)))
            self.forget(displaced[-1])
        return displaced + self._unrequire(self._rest.shrink(now))

    def follow(self, change: PlanChange, now: float) -> None:
        """Catches up with a change that has been applied to the plan."""
        if change.reset or self._plan.pins != self._pinned_keys:
            self._unchecked = len(self._planned) + len(self._pinned)
            fresh = set(self._plan.pins).difference(self._pinned_keys)
            self._pinned_keys = self._plan.pins
            self._pins = Pins(self._pinned_keys)
            for key in fresh:
                self._gather(key, now)
        for chunk in (*change.release, *change.borrow):
            if chunk in self._planned or chunk in self._pinned:
                self._move(chunk, now)
        for chunk in change.keep:
            self._move(chunk, now)

    def _shelf_for(self, chunk: ChunkId) -> _Shelf | None:
        if self._pinned_keys and chunk in self._pins:
            return self._pinned
        return self._planned if chunk in self._plan.keep else None

    def _shelve(self, chunk: ChunkId, size: int, shelf: _Shelf) -> None:
        shelf[chunk] = size
        self._rest.capacity -= size
        if shelf is self._pinned:
            self._pinned_bytes += size

    def _move(self, chunk: ChunkId, now: float) -> bool:
        """Puts a chunk where the plan now has it. False if it is not held."""
        shelf = self._shelf_for(chunk)
        size = self._planned.get(chunk, self._pinned.get(chunk))
        if size is None:
            size = self._rest.size_of(chunk)
            if size is None or shelf is None:
                return size is not None
        self.forget(chunk)
        if shelf is None:
            # Its room goes with it, so this evicts nothing.
            self._rest.restore(chunk, size, now)
        else:
            self._shelve(chunk, size, shelf)
        return True

    def _gather(self, key: str, now: float) -> None:
        first = object_id(key)
        index = last_held = 0
        while index - last_held < _LONGEST_GAP:
            if self._move(nth_chunk(first, index), now):
                last_held = index
            index += 1

    def _check_front(self, shelf: _Shelf, room: int, now: float) -> None:
        """Releases a few chunks that a reset or an unpinning left behind, and more for room."""
        checked = 0
        while shelf and (checked < _CHECKS_PER_ARRIVAL or self._rest.capacity < room):
            chunk = next(iter(shelf))
            if self._shelf_for(chunk) is shelf:
                shelf.move_to_end(chunk)
                return
            self._move(chunk, now)
            checked += 1

    def _displace(self, size: int) -> list[ChunkId]:
        """Takes room from the plan, so that the chunks of a preload do not evict each other."""
        displaced = []
        while self._planned and self._rest.capacity < size + self._required_bytes:
            displaced.append(next(iter(self._planned)))
            self.forget(displaced[-1])
        return displaced

    def _unrequire(self, gone: list[ChunkId]) -> list[ChunkId]:
        for chunk in gone:
            self._required_bytes -= self._required.pop(chunk, 0)
        return gone
