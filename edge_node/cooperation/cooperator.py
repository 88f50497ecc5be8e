"""All of an edge's cooperative decisions, behind one object."""

from random import Random

from coopcache.config import PolicyName
from coopcache.ids import ChunkId
from coopcache.locations import Digest, Location
from coopcache.planning import EdgePlan, PlanChange, Report
from edge_node.cooperation.bucket import TokenBucket
from edge_node.cooperation.counter import RequestCounter
from edge_node.cooperation.policies.lru import Lru
from edge_node.cooperation.policies.planned import Planned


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
        self.policy = Planned(self.plan, Lru(capacity))
        self._requests = RequestCounter()
        self._reported = now
        self._random = Random(name)

    def requested(self, chunk: ChunkId, size: int, now: float, looked_up: bool = False) -> None:
        """A viewer asked for a chunk. `looked_up` says that a mapping server has counted it."""
        self._requests.add(chunk, size)

    def planned_lender(self, chunk: ChunkId) -> str | None:
        """The holder from which the plan says to borrow this time."""
        loan = self.plan.borrow.get(chunk)
        if loan is None or (loan.share < 1 and self._random.random() >= loan.share):
            return None
        return loan.lender

    def follow(self, change: PlanChange, now: float) -> None:
        self.plan.apply(change)
        self.policy.follow(change, now)

    def set_cluster_size(self, edges: int) -> None:
        """How many edges serve viewers, this one included."""

    def tick(self, now: float) -> tuple[Report, Digest]:
        """Closes a report interval: what to tell the controller, and the mapping servers."""
        requests, sizes = self._requests.drain()
        report = Report(
            self.name,
            now - self._reported,
            list(requests),
            list(requests.values()),
            list(sizes.values()),
        )
        self._reported = now
        return report, Digest()

    def learn(self, answers: dict[ChunkId, Location], now: float) -> None:
        """Takes the mapping servers' answers to a digest's doubts."""
