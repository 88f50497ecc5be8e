"""Finds the leader among a cluster's controllers, however far away they are."""

import asyncio
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import grpc

from coopcache.config import ControllerConfig
from coopcache.generated import controller_pb2 as pb
from coopcache.generated.controller_pb2_grpc import ControllerStub
from coopcache.model.round_trip import RoundTrip
from coopcache.process.trust import Trust
from coopcache.rpc import transport

if TYPE_CHECKING:
    from coopcache.generated.controller_pb2_grpc import ControllerAsyncStub

_ANSWER_TIME = 1.0
_ASK_AGAIN = 0.25
_BROKEN = (grpc.ChannelConnectivity.IDLE, grpc.ChannelConnectivity.TRANSIENT_FAILURE)


class Leader(NamedTuple):
    name: str
    stub: "ControllerAsyncStub"
    round_trip: float


class _Line:
    """The channel to one controller, and its round trip."""

    def __init__(self, node: ControllerConfig, trust: Trust, hurried: bool) -> None:
        self.round_trip = RoundTrip()
        self._node, self._trust, self._hurried = node, trust, hurried
        if hurried:
            self.round_trip.sample(0)
        self._open()

    async def role(self) -> pb.Role:
        await self._refit()
        ready = self.channel.get_state() is grpc.ChannelConnectivity.READY
        if ready or self._hurried:
            deadline = self.round_trip.deadline(_ANSWER_TIME)
        else:
            deadline = transport.first_answer_time(self._trust, None, _ANSWER_TIME)
        started = time.monotonic()
        try:
            role: pb.Role = await self.stub.GetRole(
                pb.Empty(), timeout=deadline, metadata=transport.metadata(self._trust)
            )
        except grpc.aio.AioRpcError as error:
            if ready and error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
                self.round_trip.missed()
            raise
        trips = 1 if ready else 1 + transport.handshakes(self._trust)
        self.round_trip.sample((time.monotonic() - started) / trips)
        return role

    def _open(self) -> None:
        self._silence = transport.silence_allowed(self.round_trip.smoothed)
        self.channel = transport.channel(self._node.rpc, self._trust, self.round_trip.smoothed)
        self.stub = ControllerStub(self.channel)

    async def _refit(self) -> None:
        """A channel's deadlines are fixed, so a broken one makes way for one that fits the link."""
        old, wanted = self.channel, transport.silence_allowed(self.round_trip.smoothed)
        if wanted != self._silence and old.get_state() in _BROKEN:
            self._open()
            await old.close()


class Controllers:
    """If `hurried`, no call waits out a slow connect, which goes on for the sake of the next."""

    def __init__(
        self, nodes: Iterable[ControllerConfig], trust: Trust, *, hurried: bool = False
    ) -> None:
        self._trust = trust
        self._lines = {node.name: _Line(node, trust, hurried) for node in nodes}
        self.faults: dict[str, str] = {}
        """Why each controller that gave no role gave none."""

    @property
    def round_trip(self) -> float | None:
        """To the farthest controller that has ever answered."""
        trips = (line.round_trip for line in self._lines.values())
        return max((trip.smoothed for trip in trips if trip.measured), default=None)

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        return transport.metadata(self._trust)

    async def roles(self) -> dict[str, pb.Role]:
        """Of every controller that answers."""
        roles = await asyncio.gather(*map(self._role, self._lines))
        return {name: role for name, role in zip(self._lines, roles, strict=True) if role}

    async def leader(self) -> Leader | None:
        """Prefers the holder of the lease. While one is silent, the others may come to lead."""
        asked = {asyncio.create_task(self._role(name)): name for name in self._lines}
        unheard, found = set(self._lines), None
        try:
            while unheard:
                done, _ = await asyncio.wait(asked, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    unheard.discard(name := asked.pop(task))
                    pause = _ASK_AGAIN
                    if (role := task.result()) and role.leads:
                        line, again = self._lines[name], found is not None
                        found, pause = Leader(name, line.stub, line.round_trip.smoothed), 1.0
                        if role.holds_lease or again:
                            return found
                    asked[asyncio.create_task(self._role(name, pause))] = name
        finally:
            for task in asked:
                task.cancel()
        return found

    def why_no_leader(self) -> str:
        return "; ".join(f"{name} {self.faults.get(name, 'is on standby')}" for name in self._lines)

    async def close(self) -> None:
        await asyncio.gather(*(line.channel.close() for line in self._lines.values()))

    async def _role(self, name: str, pause: float = 0) -> pb.Role | None:
        await asyncio.sleep(pause)
        try:
            role = await self._lines[name].role()
        except grpc.aio.AioRpcError as error:
            self.faults[name] = _fault(error)
            return None
        self.faults.pop(name, None)
        return role


def _fault(error: grpc.aio.AioRpcError) -> str:
    if error.code() == grpc.StatusCode.UNAUTHENTICATED:
        return "refused the secret"
    if any(word in (error.details() or "").lower() for word in ("ssl", "tls", "verification")):
        return "failed the TLS handshake"
    return "does not answer"
