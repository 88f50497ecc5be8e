"""A Cooperator with a record of what its policy holds, and no daemon around it."""

from coopcache.model.locations import Location
from coopcache.model.planning import PlanChange, Tuning
from edge_node.cooperation.bucket import TokenBucket
from edge_node.cooperation.cooperator import Cooperator
from edge_node.cooperation.policies.base import Arrival

SIZE = 10
STEADY = Tuning(0.0, 1000.0, cluster_weights=(1.0, 0.0, 0.0), local_weights=(0.0, 0.0, 0.0))


def located(popularity, elders=0):
    return Location(copies=elders, popularity=popularity, recent=(0.0, 0.0), elders=elders)


class Edge:
    def __init__(self, policy, slots, tuning=None):
        buckets = (TokenBucket(1e6, 10**6, 0.0) for _ in range(2))
        self.cooperator = Cooperator("e1", policy, slots * SIZE, *buckets, 0.0)
        self.cooperator.set_cluster_size(10)
        self.policy = self.cooperator.policy
        self.held = {}
        self.now = 0.0
        if tuning:
            self.follow(tuning=tuning)

    def follow(self, **change):
        self.cooperator.follow(PlanChange(self.cooperator.plan.version + 1, **change), self.now)

    def request(self, *chunks, size=SIZE, **arrival):
        for chunk in chunks:
            if chunk in self.held:
                self.policy.hit(chunk, self.now)
            elif (
                evicted := self.policy.admit(chunk, size, Arrival(**arrival), self.now)
            ) is not None:
                self._evict(evicted)
                self.held[chunk] = size

    def restore(self, chunk, size=SIZE):
        self.held[chunk] = size
        self._evict(self.policy.restore(chunk, size, self.now))

    def tick(self, answer):
        """`answer` gives the mapping server's Location for a chunk."""
        report, digest = self.cooperator.tick(self.now)
        self.cooperator.learn({chunk: answer(chunk) for chunk in digest.doubts}, self.now)
        return report, digest

    def _evict(self, chunks):
        for chunk in chunks:
            del self.held[chunk]
