"""A coopcache cluster: the daemons' path of a chunk, over a simulated control plane."""

from coopcache.config import PolicyName
from coopcache.ids import ChunkId
from edge_node.cooperation.policies.base import Arrival
from testbed.simulator.control import Controller, MappingServer
from testbed.simulator.misses import Miss, Misses
from testbed.simulator.network import Network, Node, room_for
from testbed.simulator.scenario import Scenario


class Cluster(Network):
    def __init__(
        self, scenario: Scenario, sites: int, rate: float, now: float, policy: PolicyName
    ) -> None:
        super().__init__(scenario, sites, rate, now, policy)
        assert scenario.report_interval and scenario.plan_interval
        self.mapping = MappingServer(scenario)
        self._misses = Misses(self, self.mapping, always_looks_up=policy == "adaptive")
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
        miss = Miss(edge, chunk, length, read, now)
        self._misses.fetch(miss)
        edge.cooperator.requested(chunk, room_for(length), now, miss.location is not None)
        self.offer(edge, chunk, length, Arrival(miss.borrowed, miss.location), now)

    def changed(self, node: Node, stored: ChunkId, evicted: list[ChunkId], now: float) -> None:
        if node.member.iccb_up:
            self.mapping.notify(node, stored, evicted, now)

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
