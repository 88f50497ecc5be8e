"""What an operator could run instead. Their knowledge of each other is perfect and free."""

from collections.abc import Callable

from xxhash import xxh3_64_intdigest

from coopcache.ids import ChunkId
from coopcache.model.planning import EdgePlan
from edge_node.cooperation.policies.base import Ranking
from edge_node.cooperation.policies.lru import Lru
from edge_node.cooperation.policies.planned import Planned
from testbed.simulator.caches.s3fifo import S3Fifo
from testbed.simulator.caches.tinylfu import WindowTinyLfu
from testbed.simulator.network import FETCHED, Network, Node
from testbed.simulator.scenario import Scenario


class Siblings(Network):
    """Each edge caches on its own account, and borrows from any holder that has tokens."""

    def miss(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        newest_first = self.holders.get(chunk, [])[::-1]
        lender = self.pay(edge, newest_first, length, now)
        if lender is None:
            self.fetch(edge, chunk, length, read, now)
        else:
            # A loan does not renew the lender's copy. That leaves fewer duplicates, and more hits.
            self.tally.peer += read
        self.offer(edge, chunk, length, FETCHED, now)


class Hashed(Network):
    """A chunk is kept only by the edge that it hashes to. Without tokens, others go upstream."""

    def miss(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        owner = self.edges[xxh3_64_intdigest(chunk.to_bytes(8)) % len(self.edges)]
        if owner is not edge and self.pay(edge, [owner], length, now) is None:
            self.fetch(edge, chunk, length, read, now)
        elif chunk in owner.held:
            owner.policy.lent(chunk, now)
            self.tally.peer += read
        else:
            super().miss(owner, chunk, length, read, now)


_LAYOUTS = {"independent": Network, "sibling": Siblings, "hash": Hashed}
_CACHES: dict[str, Callable[[int], Ranking]] = {
    "lru": Lru,
    "s3fifo": S3Fifo,
    "tinylfu": WindowTinyLfu,
}


def baseline(name: str, scenario: Scenario, sites: int, rate: float, now: float) -> Network:
    """`name` joins a layout and the edges' kind of cache."""
    layout, cache = name.split("-")
    network = _LAYOUTS[layout](scenario, sites, rate, now)
    for edge in network.edges:
        edge.policy = Planned(EdgePlan(), _CACHES[cache](scenario.capacity))
    return network
