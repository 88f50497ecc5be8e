"""The rosters that edges may hold, and the messages that bring them up to date. No I/O."""

from collections import deque

from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import Member
from coopcache.rpc.controller_wire import write_member
from coopcache.rpc.roster_wire import Listing, listing_of, write_roster

_REMEMBERED = 64


class Listings:
    def __init__(self, filed: list[Member]) -> None:
        self.filed = listing_of(filed)
        """What an edge starts from, if its cluster file is like ours."""
        self._recent: deque[Listing] = deque(maxlen=_REMEMBERED)
        self.publish(filed)

    def publish(self, members: list[Member]) -> None:
        self.current = listing_of(members)
        self._recent.append(self.current)
        self._updates: dict[int, pb.ToEdge] = {}
        self.whole = pb.ToEdge(roster=pb.Roster(members=map(write_member, members)))
        """For an edge that cannot take changes."""

    def find(self, digest: int) -> Listing | None:
        return next((each for each in (self.filed, *self._recent) if each.digest == digest), None)

    def update(self, held: Listing | None) -> pb.ToEdge:
        """Edges that hold the same listing share the message."""
        key = held.digest if held else 0
        if key not in self._updates:
            self._updates[key] = pb.ToEdge(roster=write_roster(held, self.current))
        return self._updates[key]
