"""Pooled Belady: all the disks as one cache, with free ICCB and knowledge of the future."""

from array import array
from collections.abc import Sequence
from dataclasses import replace

from coopcache.ids import ChunkId
from coopcache.model.planning import EdgePlan
from edge_node.cooperation.policies.planned import Planned
from testbed.simulator.caches.belady import Belady
from testbed.simulator.network import Network, Node
from testbed.simulator.scenario import Scenario


class Recorder(Network):
    """Serves nothing, and notes the order in which chunks are asked for."""

    def __init__(self, scenario: Scenario, sites: int, rate: float, now: float) -> None:
        super().__init__(scenario, sites, rate, now)
        self.chunks = array("Q")

    def request(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        self.chunks.append(chunk)


class PooledBelady(Network):
    """The first edge has the room of every edge and parent, and serves all the viewers."""

    def __init__(
        self, scenario: Scenario, sites: int, now: float, future: Sequence[ChunkId]
    ) -> None:
        nodes = Network(scenario, sites, 0.0, now).nodes.values()
        room = min(sum(node.member.capacity for node in nodes), 2**62 - 1)
        super().__init__(replace(scenario, capacity=room, tiers=()), sites, 0.0, now)
        self._cache = Belady(room, future)
        self.edges[0].policy = Planned(EdgePlan(), self._cache)

    def request(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        self._cache.step()
        super().request(self.edges[0], chunk, length, read, now)
