"""The controller's gRPC service."""

import asyncio
import json
import logging
import math
import re
from collections.abc import AsyncIterator
from typing import Any, NoReturn

from grpc import StatusCode
from pydantic import TypeAdapter, ValidationError

from controller.node import Node
from controller.session import Session
from controller.state import Fenced
from controller.status import leader_view
from controller.term import Term
from coopcache.config.fields import Name
from coopcache.errors import RunFailed
from coopcache.generated import controller_pb2 as pb
from coopcache.generated.controller_pb2_grpc import ControllerServicer

_NAME = TypeAdapter(Name)
log = logging.getLogger(__name__)


class Service(ControllerServicer):
    def __init__(self, node: Node) -> None:
        self._node = node

    async def GetRole(self, request: pb.Empty, context: Any) -> pb.Role:
        return self._node.role()

    async def GetStatus(self, request: pb.Empty, context: Any) -> pb.Status:
        return pb.Status(json=json.dumps(leader_view(self._node, await self._term(context))))

    async def Attach(
        self, request_iterator: AsyncIterator[pb.FromEdge], context: Any
    ) -> AsyncIterator[pb.ToEdge]:
        term, session = await self._admit(await anext(request_iterator, pb.FromEdge()), context)
        reader = asyncio.create_task(self._read(request_iterator, session))
        try:
            async for message in session.outgoing():
                self._node.control_bytes["out"] += message.ByteSize()
                yield message
        finally:
            reader.cancel()
            term.detach(session)

    async def Purge(self, request: pb.PurgeEntry, context: Any) -> pb.PurgeResult:
        term = await self._term(context)
        await _require_path(request.path, context)
        try:
            # A caller that hangs up must not leave the entry in Redis but not in our memory.
            return await asyncio.shield(term.purge(request.path, request.prefix))
        except Fenced as error:
            await _abort(context, StatusCode.UNAVAILABLE, str(error))
        except RunFailed as error:
            await _abort(context, StatusCode.FAILED_PRECONDITION, str(error))

    async def Preload(self, request: pb.PreloadOrder, context: Any) -> pb.PreloadResult:
        term = await self._term(context)
        await _require_path(request.path, context)
        if not 0 <= request.rate < math.inf:
            await _abort(context, StatusCode.INVALID_ARGUMENT, "the rate must be zero or more")
        session = term.sessions.get(request.edge)
        result = await session.preload(request) if session else None
        if result is None:
            await _abort(context, StatusCode.UNAVAILABLE, "the edge is not attached")
        return result

    async def _term(self, context: Any) -> Term:
        if (term := self._node.term) is None:
            await _abort(context, StatusCode.UNAVAILABLE, f"{self._node.name} is on standby")
        return term

    async def _admit(self, first: pb.FromEdge, context: Any) -> tuple[Term, Session]:
        hello, name = first.hello, first.hello.member.name
        self._node.control_bytes["in"] += first.ByteSize()
        if not _is_usable(hello.member):
            await _abort(
                context, StatusCode.INVALID_ARGUMENT, "begin with a Hello from a valid edge"
            )
        await (await self._term(context)).purges.account_for(name, hello.purge_position)
        term = await self._term(context)
        if name in term.sessions and term.sessions[name].instance != hello.instance:
            await _abort(context, StatusCode.ALREADY_EXISTS, f"another edge is attached as {name}")
        if hello.chunk_size != self._node.cluster.settings.chunk_size:
            log.warning("%s has another chunk_size, so its plans will be poor", name)
        return term, term.attach(hello)

    async def _read(self, messages: AsyncIterator[pb.FromEdge], session: Session) -> None:
        try:
            async for message in messages:
                self._node.control_bytes["in"] += message.ByteSize()
                session.receive(message)
        finally:
            session.close()


async def _abort(context: Any, code: StatusCode, why: str) -> NoReturn:
    await context.abort(code, why)
    raise AssertionError("abort always raises")


def _is_usable(member: pb.Member) -> bool:
    try:
        _NAME.validate_python(member.name)
    except ValidationError:
        return False
    return all(0 <= rate < math.inf for rate in (member.iccb_up, member.iccb_down))


async def _require_path(path: str, context: Any) -> None:
    if not re.fullmatch(r"/[!-~]{0,16383}", path):
        await _abort(context, StatusCode.INVALID_ARGUMENT, "give a percent-encoded path")
