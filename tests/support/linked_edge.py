"""A real ControllerLink around an edge that only records what it is told."""

import asyncio
import time
from collections import Counter

from coopcache.config import EdgeConfig
from coopcache.errors import RunFailed
from coopcache.ids import chunk_id
from coopcache.model.planning import EdgePlan, Report, Title
from coopcache.process.trust import Trust
from edge_node.control.controller_link import ControllerLink
from edge_node.control.host import EdgeTotals

CHUNK = 1024**2


class LinkedEdge:
    def __init__(self, cluster, name, member=None):
        self.cluster = cluster
        self.member = member or cluster.member(cluster.node(name, EdgeConfig))
        self.purge_position = 0
        self.purges, self.positions, self.changes, self.members = [], [], [], []
        self.lengths, self.preloaded = {}, []
        self.served = Counter(local=0, peer=0, parent=0, origin=0)
        self.plan = EdgePlan()
        self._started = time.monotonic()

    async def __aenter__(self):
        self.start()
        await asyncio.wait_for(self.link.caught_up.wait(), 30)
        return self

    async def __aexit__(self, *_):
        await self.stop()

    def start(self):
        """As after a restart: only the purge position and the link's own files remain."""
        self.plan = EdgePlan()
        self.link = ControllerLink(self.cluster, self.member, Trust(self.cluster.settings), self)
        self._task = asyncio.create_task(self.link.run())

    async def stop(self):
        self._task.cancel()
        await asyncio.wait([self._task])

    def demand(self, requests):
        """Reports requests for one-chunk objects, by path."""
        titles = {path: Title(count, CHUNK) for path, count in requests.items()}
        chunks = [chunk_id(path, 0) for path in requests]
        counts, sizes = list(requests.values()), [CHUNK] * len(chunks)
        self.link.report(Report(self.member.name, 1.0, chunks, counts, sizes, titles))

    def totals(self):
        lent_by = {"e2": self.served["peer"]}
        uptime = time.monotonic() - self._started
        return EdgeTotals(uptime, dict(self.served), 0, self.served["peer"], lent_by, 0, 0, 0)

    def follow(self, change):
        self.changes.append(change)
        self.plan.apply(change)

    def set_members(self, members):
        self.members = [member.name for member in members]

    async def purge(self, path, prefix, position):
        self.purges.append((path, prefix))
        self.positions.append(position)
        self.purge_position = position

    async def preload(self, path, rate, headers):
        self.preloaded.append(path)
        if path not in self.lengths:
            raise RunFailed("the origin answered 404")
        return self.lengths[path]
