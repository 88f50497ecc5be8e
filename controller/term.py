"""All that a controller has only while it leads."""

import asyncio
import logging
import time
from contextlib import suppress

from controller.plan_loop import PlanLoop
from controller.purges import Purges
from controller.roster import Roster
from controller.session import Session
from controller.state import State
from coopcache.config import Cluster
from coopcache.generated import controller_pb2 as pb
from coopcache.process.daemon import Background
from coopcache.rpc.controller_wire import read_member

_LEAST_GRACE = 5.0
# Edges try the controllers again at least this often, and attach five round trips later.
_RECONNECTION = 2.0
_CONFIRMATION = 20.0
_RUSH = 20
log = logging.getLogger(__name__)


class Term:
    def __init__(self, cluster: Cluster, state: State, purges: Purges) -> None:
        self.began = time.monotonic()
        self.ended = False
        self.purges = purges
        configured = map(cluster.member, cluster.edges)
        grace = max(_LEAST_GRACE, 2 * cluster.settings.plan_interval)
        self.roster = Roster(configured, grace, self.began)
        self.planning = PlanLoop(cluster, state, self.roster, self.wake)
        self.sessions: dict[str, Session] = {}
        self._arrivals = 0
        self._tasks = Background()

    async def begin(self) -> None:
        await self.planning.restore()
        self.roster.announce()
        self._tasks.spawn(self.planning.run())
        self._tasks.spawn(self._tend())

    async def end(self) -> None:
        self.ended = True
        for session in self.sessions.values():
            session.close()
        await self._tasks.close()

    def wake(self) -> None:
        for session in self.sessions.values():
            session.wake()

    def attach(self, hello: pb.Hello) -> Session:
        edge = self.roster.attach(read_member(hello.member), time.monotonic())
        session = Session(edge, hello, self.roster.listings, self.planning, self.purges)
        if earlier := self.sessions.get(session.name):
            earlier.close()
        self.sessions[session.name] = session
        self._arrivals += 1
        log.info("%s has attached", session.name)
        return session

    def detach(self, session: Session) -> None:
        session.close()
        if self.sessions.get(session.name) is session:
            del self.sessions[session.name]
            self.roster.detach(session.name, time.monotonic())
            if not self.ended:
                log.info("%s has gone", session.name)

    async def purge(self, path: str, prefix: bool) -> pb.PurgeResult:
        purge = await self.purges.add(path, prefix)
        log.info("purging %s%s", "everything under " if prefix else "", path)
        with suppress(TimeoutError):
            async with asyncio.timeout(_CONFIRMATION):
                while self._awaits(purge.position) and not self.ended:
                    await asyncio.sleep(0.01)
        result = pb.PurgeResult(position=purge.position)
        for name, edge in sorted(self.roster.edges.items()):
            if edge.purge_position >= purge.position:
                result.purged.append(name)
            else:
                (result.late if edge.attached or self.ended else result.absent).append(name)
        return result

    def _awaits(self, position: int) -> bool:
        # An edge that has only just gone, or is yet to find a new leader, may well be serving.
        now = time.monotonic()
        return any(
            edge.purge_position < position
            and (edge.attached or now - edge.seen < _RECONNECTION + 5 * (edge.round_trip or 0))
            for edge in self.roster.edges.values()
        )

    async def _tend(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            for name in self.roster.expire(time.monotonic()):
                log.warning("%s is down, and is left out of the plans", name)
            # Not at each join: when all edges come at once, each would hear of every other in turn.
            if self.roster.announce():
                self.wake()
            # Reports can wait a little. Edges that return all at once are waiting for purges.
            rush, self._arrivals = self._arrivals > _RUSH, 0
            if not rush or self.planning.ledger.is_filling:
                await self.planning.ledger.count(self.roster.members())
