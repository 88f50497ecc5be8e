"""The controller and the mapping servers, without their sockets."""

from collections import deque

from controller.planner import make_plans
from controller.popularity import Popularity
from controller.tuning import Tuner
from coopcache.config import PolicyName
from coopcache.ids import ChunkId
from coopcache.model.locations import Digest, Location
from coopcache.model.planning import PlanChange, Report, Tuning
from mapping_server.table import MappingTable
from testbed.simulator.network import Node
from testbed.simulator.scenario import Scenario


class MappingServer:
    def __init__(self, scenario: Scenario) -> None:
        self.is_up = scenario.mapping_fails_at != 0
        self._table = MappingTable(scenario.mapping)
        self._delay = scenario.notice_delay or 0.0
        self._notices: deque[tuple[float, Node, ChunkId, int, list[ChunkId]]] = deque()

    def notify(self, node: Node, stored: ChunkId, evicted: list[ChunkId], now: float) -> None:
        if self.is_up:
            self._notices.append((now + self._delay, node, stored, node.held[stored], evicted))

    def locate(self, node: Node, chunk: ChunkId, now: float) -> Location | None:
        if not self.is_up:
            return None
        self._hear(now)
        return self._table.locate(chunk, node.name, node.member.address, now)

    def exchange(self, node: Node, digest: Digest, now: float) -> dict[ChunkId, Location]:
        if not self.is_up:
            return {}
        self._hear(now)
        table, name, address = self._table, node.name, node.member.address
        table.half_life = digest.half_life or table.half_life
        for chunk, requests in digest.requests.items():
            table.count(chunk, requests, now)
        return {chunk: table.locate(chunk, name, address, now, False) for chunk in digest.doubts}

    def _hear(self, now: float) -> None:
        notices, table = self._notices, self._table
        while notices and notices[0][0] <= now:
            heard, node, stored, size, evicted = notices.popleft()
            for chunk in evicted:
                table.dropped(chunk, node.name)
            table.stored(stored, size, node.name, node.member.address, heard)


class Controller:
    def __init__(self, scenario: Scenario, policy: PolicyName, nodes: list[Node]) -> None:
        self.is_up = True
        self._scenario = scenario
        self._policy = policy
        self._nodes = nodes
        self._members = [node.member for node in nodes]
        self._popularity = Popularity(scenario.planning)
        self._popularity.set_members(self._members)
        self._tuner = Tuner()
        self._version = 0

    def add(self, report: Report, now: float) -> None:
        if self.is_up and self._policy != "lru":
            (self._tuner if self._policy == "adaptive" else self._popularity).add(report, now)

    def plan(self, now: float) -> Tuning | None:
        """Sends every node its next plan. Those of `adaptive` hold only the tuning."""
        if not self.is_up or self._policy == "lru":
            return None
        self._version += 1
        if self._policy == "adaptive":
            tuning = self._tuner.tuning(self._members, now)
            for node in self._nodes:
                node.cooperator.follow(PlanChange(self._version, tuning=tuning), now)
            return tuning
        previous = {node.name: node.cooperator.plan for node in self._nodes}
        plans = make_plans(
            self._policy,
            self._popularity.snapshot(now),
            self._members,
            previous,
            self._version,
            self._scenario.planning,
            chunk_size=self._scenario.chunk_size,
        )
        for node in self._nodes:
            node.cooperator.follow(previous[node.name].change_to(plans.edges[node.name]), now)
        return None
