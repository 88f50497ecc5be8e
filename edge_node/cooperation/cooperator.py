"""All of an edge's cooperative decisions, behind one object."""

from collections import Counter

from coopcache.config import PolicyName
from coopcache.ids import ChunkId
from coopcache.locations import Digest, Location
from coopcache.planning import EdgePlan, PlanChange, Report
from edge_node.cooperation.bucket import TokenBucket
from edge_node.cooperation.policies.base import Policy
from edge_node.cooperation.policies.lru import Lru


class Cooperator:
    def __init__(
        self,
        name: str,
        policy: PolicyName,
        capacity: int,
        upload: TokenBucket,
        download: TokenBucket,
        now: float,
    ) -> None:
        self.name = name
        self.upload = upload
        self.download = download
        self.plan = EdgePlan()
        self.policy: Policy = Lru(capacity)
        self._requests: Counter[tuple[ChunkId, int]] = Counter()
        self._reported = now

    def requested(self, chunk: ChunkId, size: int, now: float, looked_up: bool = False) -> None:
        """A viewer asked for a chunk. `looked_up` says that a mapping server has counted it."""
        self._requests[chunk, size] += 1

    def planned_lender(self, chunk: ChunkId) -> str | None:
        """The holder from which the plan says to borrow this time."""
        loan = self.plan.borrow.get(chunk)
        return loan.lender if loan else None

    def follow(self, change: PlanChange, now: float) -> None:
        self.plan.apply(change)

    def set_cluster_size(self, edges: int) -> None:
        """How many edges serve viewers, this one included."""

    def tick(self, now: float) -> tuple[Report, Digest]:
        """Closes a report interval: what to tell the controller, and the mapping servers."""
        report = Report(self.name, now - self._reported)
        for (chunk, size), requests in self._requests.items():
            report.chunks.append(chunk)
            report.sizes.append(size)
            report.requests.append(requests)
        self._requests.clear()
        self._reported = now
        return report, Digest()

    def learn(self, answers: dict[ChunkId, Location], now: float) -> None:
        """Takes the mapping servers' answers to a digest's doubts."""
