"""The edges that the leader knows, and what they have told it. No I/O."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from controller.listings import Listings
from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import Member
from coopcache.rpc.roster_wire import listing_of

_RATE_WINDOW = 10.0
_FORGET_AFTER = 24 * 3600.0


@dataclass(slots=True)
class Edge:
    member: Member
    seen: float
    attached: bool = False
    listed: bool = True
    """Whether plans and the other edges count on it."""
    admin: str = ""
    round_trip: float | None = None
    plan_version: int = 0
    purge_position: int = 0
    history: deque[pb.Totals] = field(default_factory=deque)
    """Its totals over the last ten seconds or so, oldest first."""

    def record(self, totals: pb.Totals, now: float) -> None:
        self.seen = now
        if self.history and totals.uptime < self.history[-1].uptime:
            self.history.clear()
        # A copy, since a part of a message keeps all of it in memory.
        self.history.append(pb.Totals.FromString(totals.SerializeToString()))
        while len(self.history) > 2 and totals.uptime - self.history[1].uptime >= _RATE_WINDOW:
            self.history.popleft()


class Roster:
    """An edge stays listed for `grace` seconds after it goes, so that a restart moves nothing."""

    def __init__(self, configured: Iterable[Member], grace: float, now: float) -> None:
        self.edges = {member.name: Edge(member, now) for member in configured}
        self.revision = 1
        """Rises whenever `members` changes."""
        self._configured = set(self.edges)
        self._removed: set[str] = set()
        self._grace = grace
        self.listings = Listings(self.members())
        self._announced = self.revision

    def members(self) -> list[Member]:
        return [edge.member for _, edge in sorted(self.edges.items()) if edge.listed]

    def announce(self) -> bool:
        """Publishes the members, if they have changed."""
        if self._announced == self.revision:
            return False
        self._announced = self.revision
        self.listings.publish(self.members())
        return True

    def configure(self, configured: Iterable[Member], now: float) -> None:
        """Takes a reloaded file. An edge that it no longer names is forgotten once it has left."""
        members = {member.name: member for member in configured}
        for name, member in members.items():
            self.edges.setdefault(name, Edge(member, now, listed=False))
        self._removed = (self._removed | self._configured) - members.keys()
        self._configured = set(members)
        self.listings.filed = listing_of(members.values())

    def expect(self, members: Iterable[Member], now: float) -> None:
        """Lists the members that an earlier leader had, and only those, until edges show up."""
        expected = {member.name: Edge(member, now) for member in members}
        for name, edge in self.edges.items():
            if edge.attached or name not in expected:
                edge.listed = edge.attached
                expected[name] = edge
        self.edges = expected
        self.revision += 1

    def attach(self, member: Member, now: float) -> Edge:
        edge = self.edges.setdefault(member.name, Edge(member, now, listed=False))
        if not edge.listed or edge.member != member:
            self.revision += 1
        edge.member, edge.seen, edge.attached, edge.listed = member, now, True, True
        return edge

    def detach(self, name: str, now: float) -> None:
        self.edges[name].attached, self.edges[name].seen = False, now

    def expire(self, now: float) -> list[str]:
        """Unlists the edges that have been away too long, and names them."""
        gone = []
        for name, edge in list(self.edges.items()):
            away = 0 if edge.attached else now - edge.seen
            if name in self._removed and not edge.attached:
                del self.edges[name]
                self._removed.remove(name)
                self.revision += 1
                continue
            if edge.listed and away > self._grace:
                edge.listed = False
                self.revision += 1
                gone.append(name)
            if away > _FORGET_AFTER + self._grace and name not in self._configured:
                del self.edges[name]
        return gone
