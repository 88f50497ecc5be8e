"""A coopcache cluster: the daemons' path of a chunk, over a simulated control plane."""

from coopcache.config import PolicyName
from coopcache.ids import ChunkId
from coopcache.model.locations import Location
from edge_node.cooperation.policies.base import Arrival
from testbed.simulator.control import Controller, MappingServer
from testbed.simulator.network import FETCHED, Network, Node, room_for
from testbed.simulator.scenario import Scenario


class Cluster(Network):
    def __init__(
        self, scenario: Scenario, sites: int, rate: float, now: float, policy: PolicyName
    ) -> None:
        super().__init__(scenario, sites, rate, now, policy)
        assert scenario.report_interval and scenario.plan_interval
        self._always_looks_up = policy == "adaptive"
        self.mapping = MappingServer(scenario)
        self.controller = Controller(scenario, policy, list(self.nodes.values()))
        self._plan_interval = scenario.plan_interval
        self._next_plan = now + scenario.plan_interval
        # Daemons start at different times, so their reports are spread over the interval.
        self._turns = list(self.nodes.values())
        self._turn = 0
        self._turn_length = scenario.report_interval / len(self._turns)
        self._next_turn = now + self._turn_length
        for node in self._turns:
            node.cooperator.set_cluster_size(sites)

    def advance(self, now: float, progress: float) -> float:
        for part, fails_at in (
            (self.controller, self.scenario.controller_fails_at),
            (self.mapping, self.scenario.mapping_fails_at),
        ):
            part.is_up = fails_at is None or progress < fails_at
        self._take_turns(now)
        if self._next_turn <= now:
            # The reports of an idle stretch are empty, so its last round stands for them all.
            self._next_turn = max(self._next_turn, now - self._turn_length * (len(self._turns) - 1))
            self._take_turns(now)
        if self._next_plan <= now:
            self.tuning = self.controller.plan(now) or self.tuning
            self._next_plan = now + self._plan_interval
        return min(self._next_turn, self._next_plan)

    def hit(self, edge: Node, chunk: ChunkId, read: int, now: float) -> None:
        super().hit(edge, chunk, read, now)
        edge.cooperator.requested(chunk, edge.held[chunk], now)

    def miss(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        planned, borrowed, location = None, False, None
        if name := edge.cooperator.planned_lender(chunk):
            planned = self.nodes[name]
            borrowed = self._borrow_planned(edge, planned, chunk, length, read, now)
        if self._always_looks_up or not (borrowed or self._penniless):
            location = self.mapping.locate(edge, chunk, now)
        if not borrowed:
            if location is not None and location.copies:
                holders = self._holders(edge, location, planned, chunk, now)
                borrowed = self.borrow(edge, holders, chunk, length, read, now)
            if not borrowed:
                self.fetch(edge, chunk, length, read, now)
        edge.cooperator.requested(chunk, room_for(length), now, location is not None)
        self.offer(edge, chunk, length, Arrival(borrowed, location), now)

    def changed(self, node: Node, stored: ChunkId, evicted: list[ChunkId], now: float) -> None:
        if node.member.iccb_up:
            self.mapping.notify(node, stored, evicted, now)

    def divert(
        self, at: Node, asker: Node, edge: Node, chunk: ChunkId, length: int, read: int, now: float
    ) -> bool:
        holder = self._trail_end(at, asker.name, chunk, now)
        return holder is not None and self.borrow(edge, [holder], chunk, length, read, now)

    def passed(
        self, node: Node, upstream: Node | None, downstream: Node, chunk: ChunkId, now: float
    ) -> None:
        node.crumbs.leave(chunk, upstream.name if upstream else None, downstream.name, now)

    def _take_turns(self, now: float) -> None:
        """Sends the reports that are due, up to one from each node."""
        for _ in self._turns:
            if self._next_turn > now:
                return
            self._report(self._turns[self._turn], self._next_turn)
            self._turn = (self._turn + 1) % len(self._turns)
            self._next_turn += self._turn_length

    def _report(self, node: Node, now: float) -> None:
        report, digest = node.cooperator.tick(now)
        self.controller.add(report, now)
        node.cooperator.learn(self.mapping.exchange(node, digest, now), now)

    def _borrow_planned(
        self, edge: Node, lender: Node, chunk: ChunkId, length: int, read: int, now: float
    ) -> bool:
        if chunk in lender.held:
            return self.borrow(edge, [lender], chunk, length, read, now)
        if self.pay(edge, [lender], length, now) is None:
            return False
        # A request from a peer never starts another borrow.
        self.fetch(lender, chunk, length, read, now, divertible=False)
        self.offer(lender, chunk, length, FETCHED, now)
        return True

    def _holders(
        self, edge: Node, location: Location, tried: Node | None, chunk: ChunkId, now: float
    ) -> list[Node]:
        """Those of the listed nodes that have the chunk. Asking the others costs no tokens."""
        listed: list[Node | None] = [self.nodes[name] for name in location.holders]
        for domain in location.domains:
            if entrance := self.topology.entrance(domain):
                listed.append(self._trail_end(self.nodes[entrance], edge.name, chunk, now))
        return [node for node in listed if node and node is not tried and chunk in node.held]

    def _trail_end(self, node: Node, asker: str, chunk: ChunkId, now: float) -> Node | None:
        """Follows breadcrumbs down to a copy. A dead end erases them on the way back."""
        name = node.crumbs.follow(chunk, asker, now)
        if name is None:
            return None
        below = self.nodes[name]
        holder = below if chunk in below.held else self._trail_end(below, asker, chunk, now)
        if holder is None:
            node.crumbs.erase(chunk, name)
        return holder
