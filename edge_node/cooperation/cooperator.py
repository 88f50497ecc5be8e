"""All of an edge's cooperative decisions, behind one object."""

from random import Random

from coopcache.config import PolicyName
from coopcache.ids import ChunkId
from coopcache.model.locations import Digest, Location
from coopcache.model.planning import EdgePlan, PlanChange, Report
from edge_node.cooperation.advisor import Advisor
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
        self._advisor = Advisor(capacity, upload, download, now) if policy == "adaptive" else None
        self.policy = Planned(self.plan, self._advisor.policy if self._advisor else Lru(capacity))
        self._requests = RequestCounter()
        self._reported = now
        self._random = Random(name)

    def requested(
        self, chunk: ChunkId, size: int, now: float, looked_up: bool = False, times: int = 1
    ) -> None:
        """A viewer asked for a chunk. `looked_up` says that a mapping server has counted it."""
        self._requests.add(chunk, size, times)
        if self._advisor is not None:
            if looked_up:
                self._advisor.observe(now)
            else:
                self._advisor.uncounted.add(chunk, size, times)

    def planned_lender(self, chunk: ChunkId) -> str | None:
        """The holder from which the plan says to borrow this time."""
        loan = self.plan.borrow.get(chunk)
        if loan is None or (loan.share < 1 and self._random.random() >= loan.share):
            return None
        return loan.lender

    def follow(self, change: PlanChange, now: float) -> None:
        self.plan.apply(change)
        self.policy.follow(change, now)
        if self._advisor and change.tuning:
            self._advisor.tune(change.tuning, now)

    def allow(
        self, capacity: int, upload: tuple[float, int], download: tuple[float, int], now: float
    ) -> None:
        """Takes each bucket's rate and burst. Evicting down to `capacity` is the store's job."""
        was = [(bucket.rate, bucket.burst) for bucket in (self.upload, self.download)]
        self.upload.change(*upload, now)
        self.download.change(*download, now)
        if self._advisor and (capacity != self.policy.capacity or was != [upload, download]):
            self._advisor.measure(capacity, self.upload, self.download, now)

    def remember(self, chunks: int) -> None:
        """For how many chunks that are not stored the request counts are kept."""
        if self._advisor:
            self._advisor.policy.most_ghosts = chunks

    def set_cluster_size(self, edges: int) -> None:
        """How many edges serve viewers, this one included."""
        if self._advisor:
            self._advisor.edges = max(edges, 1)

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
        return report, self._advisor.tick(report, now) if self._advisor else Digest()

    def learn(self, answers: dict[ChunkId, Location], now: float) -> None:
        """Takes the mapping servers' answers to a digest's doubts."""
        if self._advisor:
            self._advisor.policy.learn(answers, now)
