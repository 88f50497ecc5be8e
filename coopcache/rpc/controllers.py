"""Finds the leader among a cluster's controllers."""

import asyncio
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import grpc

from coopcache.config import ControllerConfig
from coopcache.generated import controller_pb2 as pb
from coopcache.generated.controller_pb2_grpc import ControllerStub
from coopcache.process.trust import Trust
from coopcache.rpc import transport

if TYPE_CHECKING:
    from coopcache.generated.controller_pb2_grpc import ControllerAsyncStub

_ANSWER_TIME = 1.0


class Leader(NamedTuple):
    name: str
    stub: "ControllerAsyncStub"


class Controllers:
    def __init__(self, nodes: Iterable[ControllerConfig], trust: Trust) -> None:
        self.metadata = transport.metadata(trust)
        self._channels = {node.name: transport.channel(node.rpc, trust) for node in nodes}
        self._stubs = {name: ControllerStub(channel) for name, channel in self._channels.items()}
        self.faults: dict[str, str] = {}
        """Why each controller that gave no role gave none."""

    async def roles(self) -> dict[str, pb.Role]:
        """Of every controller that answers."""
        roles = await asyncio.gather(*map(self._role, self._stubs))
        return {name: role for name, role in zip(self._stubs, roles, strict=True) if role}

    async def leader(self) -> Leader | None:
        """Prefers the holder of the lease, and does not wait for others once that has answered."""
        asked = {asyncio.create_task(self._role(name)): name for name in self._stubs}
        waiting, found = set(asked), None
        try:
            while waiting:
                done, waiting = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    if (role := task.result()) and role.leads:
                        found = Leader(asked[task], self._stubs[asked[task]])
                        if role.holds_lease:
                            return found
        finally:
            for task in waiting:
                task.cancel()
        return found

    def why_no_leader(self) -> str:
        return "; ".join(f"{name} {self.faults.get(name, 'is on standby')}" for name in self._stubs)

    async def close(self) -> None:
        await asyncio.gather(*(channel.close() for channel in self._channels.values()))

    async def _role(self, name: str) -> pb.Role | None:
        try:
            role: pb.Role = await self._stubs[name].GetRole(
                pb.Empty(), timeout=_ANSWER_TIME, metadata=self.metadata
            )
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
