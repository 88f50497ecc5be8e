"""Popularity and tuning on a thread of their own: folding a large catalogue takes a while."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

from controller.popularity import Demand, Popularity
from coopcache.config import Cluster
from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import Member, Tuning
from coopcache.rpc.controller_wire import read_report

if TYPE_CHECKING:
    from controller.tuning import Tuner

_MOST_WAITING = 5000
_TITLES = 20
_T = TypeVar("_T")
log = logging.getLogger(__name__)


class Ledger:
    def __init__(self, cluster: Cluster) -> None:
        self.counted = self.dropped = 0
        self.entries = 0
        """The counts of chunks in all reports so far."""
        self.titles: list[tuple[str, float, int]] = []
        """The key, requests a second and length of the most requested objects."""
        self.places = bool(cluster.qos) or cluster.settings.policy not in ("adaptive", "lru")
        """Whether plans name chunks."""
        self._cluster = cluster
        self._popularity = Popularity(cluster.planning, cluster.qos)
        self._tuner: Tuner | None = None
        self._waiting: deque[tuple[str, pb.Report, float]] = deque()
        self._thread = ThreadPoolExecutor(1, "ledger")

    def __len__(self) -> int:
        return len(self._popularity)

    @property
    def is_filling(self) -> bool:
        return len(self._waiting) > _MOST_WAITING // 2

    def add(self, edge: str, report: pb.Report) -> None:
        if len(self._waiting) < _MOST_WAITING:
            self._waiting.append((edge, report, time.monotonic()))
        else:
            self.dropped += 1

    async def count(self, members: list[Member]) -> None:
        """Takes in the waiting reports. Waking the thread for each would cost more than they do."""
        await self._run(lambda: self._count(members))

    async def demand(self) -> Demand:
        return await self._run(lambda: self._popularity.snapshot(time.monotonic()))

    async def tuning(self, members: list[Member]) -> Tuning | None:
        tuner = self._tuner
        return await self._run(lambda: tuner.tuning(members, time.monotonic())) if tuner else None

    async def dump(self) -> bytes:
        return await self._run(lambda: self._popularity.dump(time.monotonic()))

    async def load(self, data: bytes) -> None:
        settings, rules = self._cluster.planning, self._cluster.qos
        self._popularity = await self._run(
            lambda: Popularity.load(data, time.monotonic(), settings, rules)
        )

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    async def _run(self, work: Callable[[], _T]) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def _count(self, members: list[Member]) -> None:
        if self._waiting and not self._tuner and self._cluster.settings.policy == "adaptive":
            # It brings scipy, which would hold up the start of every controller.
            from controller.tuning import Tuner

            self._tuner = Tuner()
        self._popularity.by_edge = self.places
        self._popularity.set_members(members)
        for _ in range(len(self._waiting)):
            edge, sent, arrived = self._waiting.popleft()
            try:
                report = read_report(edge, sent)
                self._popularity.add(report, arrived)
            except ValueError as error:
                log.warning("ignored a malformed report from %s: %s", edge, error)
                continue
            if self._tuner:
                self._tuner.add(report, arrived)
            self.counted += 1
            self.entries += len(sent.chunks)
        self.titles = self._popularity.top_titles(_TITLES, time.monotonic())
