"""What an operator could run instead. Their knowledge of each other is perfect and free."""

from xxhash import xxh3_64_intdigest

from coopcache.ids import ChunkId
from testbed.simulator.network import FETCHED, Network, Node


class SiblingLru(Network):
    """Each edge keeps all that it serves, and borrows from any holder that has tokens."""

    def miss(self, edge: Node, chunk: ChunkId, length: int, read: int, now: float) -> None:
        newest_first = self.holders.get(chunk, [])[::-1]
        lender = self.pay(edge, newest_first, length, now)
        if lender is None:
            self.fetch(edge, chunk, length, read, now)
        else:
            # A loan does not renew the lender's copy. That leaves fewer duplicates, and more hits.
            self.tally.peer += read
        self.offer(edge, chunk, length, FETCHED, now)


class HashLru(Network):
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
