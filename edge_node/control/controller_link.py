"""An edge's stream to the leading controller."""

import asyncio
import logging
import random
import secrets
from collections import Counter, deque
from dataclasses import asdict, replace
from typing import Any

import grpc

from coopcache.config import Cluster
from coopcache.errors import CommandError, RunFailed
from coopcache.generated import controller_pb2 as pb
from coopcache.model.links import most_telling
from coopcache.model.planning import Member, Report
from coopcache.process.daemon import Background
from coopcache.process.trust import Trust
from coopcache.rpc.controller_wire import MOST_LENDERS, write_member, write_report
from coopcache.rpc.controllers import Controllers, Leader
from coopcache.rpc.plan_wire import read_step
from coopcache.rpc.roster_wire import listing_of, read_roster
from coopcache.rpc.transport import first_answer_time
from coopcache.text.output import printable
from edge_node.control.host import EdgeHost
from edge_node.control.pin_filler import PinFiller
from edge_node.control.plan_journal import PlanJournal
from edge_node.purge_gate import PurgeGate

_RETRY = 0.25
_HELD_REPORTS = 5
_ANSWER_TIME = 2.0
log = logging.getLogger(__name__)


class ControllerLink:
    def __init__(self, cluster: Cluster, member: Member, trust: Trust, host: EdgeHost) -> None:
        self.connected = False
        self.caught_up = asyncio.Event()
        """Set once the purge log has been applied."""
        self.plan_restored = asyncio.Event()
        self._cluster, self._member, self._trust, self._host = cluster, member, trust, host
        settings = cluster.settings
        path = cluster.node_dir(member.name) / "plan.journal"
        self._journal = PlanJournal(path, settings.policy, settings.chunk_size)
        self._unsaved: list[pb.PlanStep] = []
        self._fingerprint = 0
        self._instance = secrets.token_hex(8)
        self._pins = PinFiller(host)
        self._reports: deque[Report] = deque(maxlen=_HELD_REPORTS)
        self._replies: deque[pb.FromEdge] = deque()
        self._to_send = asyncio.Event()
        self.gate = PurgeGate(self._to_send.set)
        self._pauses = 0
        """The gate's, when this attempt to attach began."""
        self._listing = listing_of(map(cluster.member, cluster.edges))
        self._introduced = member
        self._preloads: dict[int, asyncio.Task[None]] = {}
        self._complaint = ""

    def report(self, report: Report) -> None:
        """Never blocks. With no controller to take them, the oldest reports are dropped."""
        self._reports.append(report)
        self._to_send.set()

    def reintroduce(self, member: Member) -> None:
        """Only a Hello tells the leader of capacity and ICCB, so a change takes another."""
        self._member = member
        self._to_send.set()

    async def run(self) -> None:
        if not self._cluster.controllers:
            self.caught_up.set()
            self.gate.retire()
            self.plan_restored.set()
            await asyncio.Future()
        try:
            for step in await asyncio.to_thread(self._journal.load):
                await self._apply(step)
        finally:
            self.plan_restored.set()
        controllers = Controllers(self._cluster.controllers, self._trust)
        background = Background()
        background.spawn(self._pins.run())
        background.spawn(self.gate.watch())
        try:
            while True:
                self._pauses = self.gate.pauses
                if leader := await controllers.leader():
                    patience = first_answer_time(self._trust, leader.round_trip, _ANSWER_TIME)
                    self._pauses = self.gate.leader_answered(patience)
                    await self._attend(leader, controllers)
                else:
                    self._complain(f"no controller leads ({controllers.why_no_leader()})")
                self.gate.attempt_failed(self._pauses)
                if self._pauses == self.gate.pauses:
                    await asyncio.sleep(_RETRY * random.uniform(0.5, 1.5))
        finally:
            self.gate.retire()
            await background.close()
            await controllers.close()

    async def _attend(self, leader: Leader, controllers: Controllers) -> None:
        call = leader.stub.Attach(metadata=controllers.metadata)
        tasks = Background()
        self._introduced = self._member
        self._replies = deque([pb.FromEdge(hello=self._hello(leader))])
        tasks.spawn(self._send(call))
        try:
            async for message in call:
                if not self.connected:
                    log.info("following controller %s", leader.name)
                    self.connected, self._complaint = True, ""
                await self._receive(message, tasks)
            if self._stream_stands:
                self._complain(f"controller {leader.name} has stepped down")
        except grpc.aio.AioRpcError as error:
            self._complain(f"lost controller {leader.name}: {error.details()}")
        except (CommandError, OSError) as error:
            self._complain(f"left controller {leader.name}: {error}")
        except Exception:
            # An edge that stopped listening for purges would serve withdrawn content for ever.
            log.exception("left controller %s", leader.name)
            await asyncio.sleep(5)
        finally:
            self.connected = False
            call.cancel()
            await tasks.close()

    @property
    def _stream_stands(self) -> bool:
        return self._pauses == self.gate.pauses and self._introduced == self._member

    def _hello(self, leader: Leader) -> pb.Hello:
        admin = next((e.admin for e in self._cluster.edges if e.name == self._member.name), None)
        return pb.Hello(
            member=write_member(self._member),
            instance=self._instance,
            admin=str(admin) if admin else "",
            chunk_size=self._cluster.settings.chunk_size,
            plan_version=self._host.plan.version,
            plan_fingerprint=self._fingerprint,
            purge_position=self._host.purge_position,
            totals=self._totals(),
            round_trip=leader.round_trip,
            roster_digest=self._listing.digest,
        )

    def _totals(self) -> pb.Totals:
        totals = self._host.totals()
        largest = dict(Counter(totals.borrowed_from).most_common(MOST_LENDERS))
        links = most_telling(totals.links)
        return pb.Totals(**asdict(replace(totals, borrowed_from=largest, links=links)))

    async def _send(self, call: Any) -> None:
        try:
            while self._stream_stands:
                self._to_send.clear()
                while self._replies or self._reports:
                    await call.write(self._replies.popleft() if self._replies else self._report())
                await self._to_send.wait()
            # The leader then ends this stream. Only a new one says that the log has no more.
            await call.done_writing()
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
            return  # The reading side learns why.

    def _report(self) -> pb.FromEdge:
        report = self._reports.popleft()
        message = write_report(replace(report, titles=self._pins.titles() | report.titles))
        message.totals.CopyFrom(self._totals())
        message.plan_version = self._host.plan.version
        return pb.FromEdge(report=message)

    def _reply(self, message: pb.FromEdge) -> None:
        self._replies.append(message)
        self._to_send.set()

    async def _receive(self, message: pb.ToEdge, tasks: Background) -> None:
        match message.WhichOneof("kind"):
            case "roster":
                self._listing = read_roster(self._listing, message.roster)
                self._host.set_members(list(self._listing.members.values()))
            case "plan":
                await self._follow(message.plan)
            case "purges":
                await self._purge(message.purges)
            case "preload" if message.preload.cancel:
                if task := self._preloads.get(message.preload.id):
                    task.cancel()
            case "preload":
                self._preloads[message.preload.id] = tasks.spawn(self._preload(message.preload))

    async def _follow(self, step: pb.PlanStep) -> None:
        if step.version < self._host.plan.version:
            raise RunFailed(f"its plan {step.version} is older than {self._host.plan.version}")
        if step.reset:
            self._unsaved = []
        self._unsaved.append(step)
        await self._apply(step)
        if step.fingerprint:
            steps, self._unsaved = self._unsaved, []
            await asyncio.to_thread(self._journal.append, steps, self._host.plan)

    async def _apply(self, step: pb.PlanStep) -> None:
        change = read_step(step)
        self._fingerprint = 0
        self._host.follow(change)
        self._fingerprint = step.fingerprint
        if change.reset or change.pins is not None:
            self._pins.pins_changed()
        await asyncio.sleep(0)

    async def _purge(self, purges: pb.Purges) -> None:
        for entry in purges.entries:
            await self._host.purge(entry.path, entry.prefix, entry.position)
        if purges.entries:
            self._reply(pb.FromEdge(purged=purges.entries[-1].position))
        if purges.current:
            self.caught_up.set()
            self.gate.caught_up(self._pauses)
            # Also on each new connection: this leader may not know the pinned objects' lengths.
            self._pins.recheck()

    async def _preload(self, order: pb.PreloadOrder) -> None:
        result = pb.PreloadResult(id=order.id)
        try:
            result.length = await self._host.preload(order.path, order.rate, order.headers)
        except CommandError as error:
            result.error = printable(str(error)) or "failed"
        except Exception:
            log.exception("cannot preload %s", order.path)
            result.error = "failed; see the edge's log"
        finally:
            del self._preloads[order.id]
        self._reply(pb.FromEdge(preloaded=result))

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            # Daemons start in any order, so at first this is no news.
            level = logging.WARNING if self.caught_up.is_set() else logging.INFO
            log.log(level, "%s; keeping plan %d", complaint, self._host.plan.version)
            self._complaint = complaint
