"""Edges under a tree of parents, and the part of a chunk's path that every scheme shares."""

from collections.abc import Sequence
from functools import lru_cache

from coopcache.config import PolicyName
from coopcache.ids import ChunkId
from coopcache.model.planning import Member, Tuning
from coopcache.model.topology import Topology
from edge_node.cooperation.breadcrumbs import Breadcrumbs
from edge_node.cooperation.bucket import TokenBucket
from edge_node.cooperation.cooperator import Cooperator
from edge_node.cooperation.policies.base import Arrival
from edge_node.store.chunkfile import footprint
from testbed.simulator.causes import Causes
from testbed.simulator.result import Cause, Tally
from testbed.simulator.scenario import Scenario

FETCHED = Arrival()


@lru_cache(maxsize=4096)
def room_for(length: int) -> int:
    """What a chunk takes in a daemon's store, with the usual few headers."""
    return footprint(length, record_size=450)


class Node:
    def __init__(self, member: Member, policy: PolicyName, scenario: Scenario, now: float) -> None:
        self.member = member
        self.name = member.name
        self.parent: Node | None = None
        self.held: dict[ChunkId, int] = {}
        burst = scenario.burst if member.iccb_up else 0
        self.upload = TokenBucket(member.iccb_up, burst, now)
        self.download = TokenBucket(member.iccb_down, burst, now)
        self.cooperator = Cooperator(
            member.name, policy, member.capacity, self.upload, self.download, now
        )
        self.policy = self.cooperator.policy
        crumbs = scenario.breadcrumbs
        self.crumbs = Breadcrumbs(crumbs.entries, crumbs.content_timeout, crumbs.query_timeout)


class Network:
    """Caches that do not cooperate. A scheme that does overrides `miss`."""

    def __init__(
        self, scenario: Scenario, sites: int, rate: float, now: float, policy: PolicyName = "lru"
    ) -> None:
        self.scenario = scenario
        self.tally = Tally()
        self.tuning: Tuning | None = None
        self.topology, members = _members(scenario, sites, rate)
        self.nodes = {member.name: Node(member, policy, scenario, now) for member in members}
        self.edges = list(self.nodes.values())[:sites]
        for node in self.nodes.values():
            node.parent = self.nodes.get(node.member.parent or "")
        # The truth about the edges' copies, for the figures and the baselines.
        self.holders: dict[ChunkId, list[Node]] = {}
        self.causes = Causes(self.holders, scenario.capacity, scenario.notice_delay or 0.0)
        self._is_edge = set(self.edges)
        self._obstacle: Cause | None = None
        """Whose bucket has refused the present request."""

    def advance(self, now: float, progress: float) -> float:
        """Does the timed work that is due. Returns the time at which there will be more."""
        return float("inf")

    def request(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        """A viewer reads `read` bytes of a chunk of `length`."""
        if chunk in edge.held:
            self.hit(edge, chunk, read, now)
        else:
            self._obstacle = None
            self.miss(edge, chunk, length, read, now)

    def hit(self, edge: Node, chunk: ChunkId, read: int, now: float) -> None:
        edge.policy.hit(chunk, now)
        self.tally.local += read

    def miss(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        self.fetch(edge, chunk, length, read, now)
        self.offer(edge, chunk, length, FETCHED, now)

    def offer(self, node: Node, chunk: ChunkId, length: int, arrival: Arrival, now: float) -> None:
        room = room_for(length)
        evicted = node.policy.admit(chunk, room, arrival, now)
        if evicted is None:
            return
        node.held[chunk] = room
        for victim in evicted:
            del node.held[victim]
        if node in self._is_edge:
            self.holders.setdefault(chunk, []).append(node)
            for victim in evicted:
                self.holders[victim].remove(node)
            self.causes.stored(chunk, evicted, now)
        self.changed(node, chunk, evicted, now)

    def changed(self, node: Node, stored: ChunkId, evicted: list[ChunkId], now: float) -> None:
        """A node has stored one chunk in the place of others."""

    def pay(self, borrower: Node, lenders: Sequence[Node], length: int, now: float) -> Node | None:
        """Spends ICCB on the first lender that has tokens, if the borrower has them too."""
        if not lenders or self._obstacle is Cause.BORROWER_TOKENS:
            return None
        if borrower.download.reserve(length, now):
            for lender in lenders:
                if lender.upload.take(length, now):
                    borrower.download.settle(length, length, now)
                    return lender
            borrower.download.settle(length, 0, now)
            self._obstacle = Cause.LENDER_TOKENS
        else:
            self._obstacle = Cause.BORROWER_TOKENS
        return None

    def fetch(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        """Goes up the parent chain to the origin. Each parent may keep what comes back down."""
        if (parent := edge.parent) is None:
            cause = self.causes.missed(chunk, room_for(length), self._obstacle, now)
            self.tally.missed[cause] += read
        elif chunk in parent.held:
            parent.policy.hit(chunk, now)
            self.tally.parent += read
        else:
            self.fetch(parent, chunk, length, read, now)
            self.offer(parent, chunk, length, FETCHED, now)


def _members(scenario: Scenario, sites: int, rate: float) -> tuple[Topology, list[Member]]:
    """The edges first, in the order of their sites."""
    level = [f"e{site + 1}" for site in range(sites)]
    capacities = dict.fromkeys(level, scenario.capacity)
    parents: dict[str, str | None] = {}
    for height, tier in enumerate(scenario.tiers, 1):
        above = [f"t{height}-{place // tier.fan_in + 1}" for place in range(len(level))]
        parents |= zip(level, above, strict=True)
        level = list(dict.fromkeys(above))
        capacities |= dict.fromkeys(level, tier.capacity)
    topology = Topology(parents | dict.fromkeys(level))
    return topology, [
        Member(
            name,
            capacity,
            iccb_up=rate if place < sites else 0.0,
            iccb_down=rate if place < sites else 0.0,
            parent=parents.get(name),
            peer=name,
            address=topology.addresses[name],
        )
        for place, (name, capacity) in enumerate(capacities.items())
    ]
