"""The leader's round: demand in, a new version of the plans out, and both into Redis."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

from google.protobuf.message import DecodeError

from controller.ledger import Ledger
from controller.plan_set import EMPTY, Figures, PlanSet, load_plans, save_plans
from controller.plan_worker import Job, PlanWorker
from controller.roster import Roster
from controller.state import Fenced, State
from coopcache.config import Cluster
from coopcache.errors import RunFailed
from coopcache.redis.client import RedisDown

# Every request fades all counts, so they are saved whole. Each reported count pays for this many
# bytes of that, which saves a table once about a tenth of it is news, and an idle one never.
_BYTES_AN_ENTRY = 1000
# Bytes a second. A large and busy table is saved less often, rather than swamping Redis.
_POPULARITY_RATE = 256 * 1024
log = logging.getLogger(__name__)


class PlanLoop:
    def __init__(
        self, cluster: Cluster, state: State, roster: Roster, published: Callable[[], None]
    ) -> None:
        self.plans = PlanSet()
        self.ledger = Ledger(cluster)
        self.failures = 0
        self._cluster, self._state, self._roster = cluster, state, roster
        self._published = published
        self._shape = f"{cluster.settings.policy} {cluster.settings.chunk_size}"
        self._worker = PlanWorker()
        self._restored = False
        self._next_dump = 0.0
        self._dump_size = 0
        self._dumped_entries = 0

    async def restore(self) -> None:
        """Carries on from the last leader. With Redis down it is tried again each round."""
        try:
            plans = await load_plans(self._state, self._shape)
            if plans and (popularity := await self._state.popularity()):
                await self.ledger.load(popularity)
                self._dump_size = len(popularity)
        except RedisDown:
            return
        except (ValueError, KeyError, TypeError, DecodeError) as error:
            log.warning("the plans in Redis cannot be read, and will be made afresh: %s", error)
            plans = None
        self._restored = True
        if plans and not self.plans.version:
            self.plans = plans
            self._roster.expect(plans.members, time.monotonic())
            log.info("carrying on from plan %d", plans.version)
            self._published()

    async def run(self) -> None:
        interval = self._cluster.settings.plan_interval
        if self.ledger.places:
            with suppress(OSError):  # The first round will try again, and log the cause.
                self._worker.start()
        # By then every edge has reported once.
        pause = min(interval, 2 * self._cluster.settings.report_every)
        while True:
            await asyncio.sleep(pause)
            started = time.monotonic()
            try:
                await self._round()
            except Fenced as error:
                log.info("a plan was set aside: %s", error)
            except Exception as error:
                self.failures += 1
                trace = not isinstance(error, RunFailed)
                log.error("no new plan was made: %s", error, exc_info=trace)
            pause = max(interval - (time.monotonic() - started), interval / 10)

    async def save_popularity(self) -> None:
        if self._restored and self._state.redis.up:
            entries, data = self.ledger.entries, await self.ledger.dump()
            self._next_dump = time.monotonic() + len(data) / _POPULARITY_RATE
            with suppress(RedisDown, Fenced):
                await self._state.put_popularity(data)
                self._dump_size, self._dumped_entries = len(data), entries

    def close(self) -> None:
        self._worker.close()
        self.ledger.close()

    async def _round(self) -> None:
        if not self._restored and self._state.redis.up:
            await self.restore()
        plans = await self._compute()
        if plans is None:
            return
        versions = [edge.plan_version for edge in self._roster.edges.values()]
        plans.version = max([self.plans.version, *versions]) + 1
        if self._state.redis.up:
            with suppress(RedisDown):
                plans.version = await self._state.next_version(above=plans.version - 1)
                if not await save_plans(self._state, plans, self._shape):
                    self._dump_size = 0
        self.plans = plans
        self._published()
        log.debug("plan %d: %s", plans.version, plans.figures)
        earned = (self.ledger.entries - self._dumped_entries) * _BYTES_AN_ENTRY
        if earned >= self._dump_size and time.monotonic() >= self._next_dump:
            await self.save_popularity()

    async def _compute(self) -> PlanSet | None:
        cluster, members = self._cluster, self._roster.members()
        settings = cluster.settings
        await self.ledger.count(members)
        edges, figures = {member.name: EMPTY for member in members}, Figures()
        if members and self.ledger.places:
            demand = await self.ledger.demand()
            if not len(demand) and not self._restored:
                return None  # The plans that the edges have are better than any made from nothing.
            job = Job(
                settings.policy,
                demand,
                members,
                self.plans.edges,
                cluster.planning,
                cluster.qos,
                settings.chunk_size,
            )
            edges, figures = await self._worker.compute(job)
        tuning = await self.ledger.tuning(members) or self.plans.tuning
        return PlanSet(0, time.time(), edges, members, tuning, figures)
