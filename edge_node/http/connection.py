"""One client's connection: keep-alive, pipelining, back-pressure and its deadline."""

import asyncio
import logging
import math
import select
import time
from collections.abc import Awaitable
from typing import cast

from coopcache.config.tuning import Limits
from edge_node.http.batch import Batch
from edge_node.http.handler import Handler, Remainder
from edge_node.http.parser import SLICE, RequestParser
from edge_node.http.request import Refusal, Request
from edge_node.http.response import Response
from edge_node.http.room import RoomWatch
from edge_node.http.wire import ClientGone, Wire

log = logging.getLogger(__name__)
TICK = 0.25
"""How often the server looks at deadlines."""
_LINGER = 2.0
FIRST_REQUEST = 2.0
"""In a drain, how long after connecting a client may yet ask. It would not try again."""
_BODY_BUFFER = 128 * 1024


class ServerState:
    """What the connections of one server share."""

    def __init__(self, handler: Handler, limits: Limits) -> None:
        self.handler = handler
        self.limits = limits
        self.connections: set[Connection] = set()
        self.draining = False
        self.batch = Batch()
        self.room = RoomWatch() if hasattr(select, "epoll") else None
        self.tick()

    def tick(self) -> None:
        """A coarse clock: one sweep over all connections is cheaper than a timer for each."""
        self.now = time.monotonic()
        self.idle_deadline = self.now + self.limits.idle_timeout + TICK


class Connection(asyncio.Protocol):
    wire: Wire

    def __init__(self, server: ServerState) -> None:
        self._server = server
        self._task: asyncio.Task[None] | None = None
        self._remainder: Remainder | None = None
        self._unparsed: bytes | memoryview = b""
        self._reading = True
        self._closing = False
        self._dismissed = False
        self._at_eof = False
        self._timing_head = False
        self._request: Request | None = None
        self.accepted = server.now
        self.deadline = math.inf

    @property
    def replying(self) -> bool:
        return bool(self._task or self._remainder)

    @property
    def owed(self) -> bool:
        """Whether the client would lose something if this process, and its network, ended now."""
        if self._dismissed:
            return False
        return self.replying or self._expects_request() or self.wire.undelivered()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        server = self._server
        self._transport = cast(asyncio.Transport, transport)
        self._client = (transport.get_extra_info("peername") or ("-",))[0]
        self._parser = RequestParser(server.limits, self._client, self._advance)
        self.wire = Wire(self._transport, self._await_room if server.room else None)
        self.deadline = server.idle_deadline
        server.connections.add(self)
        if len(server.connections) > server.limits.connections:
            self._refuse(Refusal(503, f"more than {server.limits.connections} connections"))

    def data_received(self, data: bytes) -> None:
        parser = self._parser
        if self._closing or parser.ended:
            return
        if self._unparsed or len(data) > SLICE or parser.requests:
            self._unparsed = memoryview(bytes(self._unparsed) + data)
            self._advance()
            return
        parser.feed(data)
        if (
            len(parser.requests) != 1
            or self._task
            or self._remainder
            or self.wire.blocked
            or parser.in_head
            or parser.ended
        ):
            self._advance()
            return
        # One whole request on an idle connection, which is nearly always the case.
        self.deadline = self._server.idle_deadline
        self._dispatch(parser.requests.popleft())

    def eof_received(self) -> bool:
        """A client may close its half and still wait for the replies."""
        self._at_eof = True
        if self._transport.get_extra_info("sslcontext"):
            # The TLS layer closes by itself, and only the sweep limits how long that takes.
            self.deadline = self._server.now
            return False
        if self._closing:
            return False
        self._advance()
        return True

    def pause_writing(self) -> None:
        self.wire.pause(self._server.now + TICK)

    def resume_writing(self) -> None:
        self.wire.resume()
        if self._task is None:
            asyncio.get_running_loop().call_soon(self._on_resumed)

    def connection_lost(self, error: Exception | None) -> None:
        self._closing = True
        self._server.connections.discard(self)
        self._parser.close()
        self.wire.lost()
        if self._server.room:
            self._server.room.forget(self.wire.descriptor, self._on_room)
        if remainder := self._remainder:
            self._remainder = None
            remainder.end()
        if self._task:
            # Deferred, so that a task that has not yet begun still runs its clean-up.
            asyncio.get_running_loop().call_soon(self._task.cancel)

    def expire(self) -> None:
        if self.wire.blocked or (self._remainder and not self._transport.is_closing()):
            return
        if self._parser.in_head and not self._closing:
            self._refuse(Refusal(408, "the request came too slowly"))
        elif not (self._server.draining and self.wire.undelivered()):
            self._hang_up()

    def limit(self, limits: Limits) -> None:
        self._parser.limit(limits)

    def wind_down(self) -> None:
        """Takes no further request, but lets the one under way finish."""
        if self._request and self.replying:
            self._request.keep_alive = False
            self._closing |= self._remainder is not None
        elif self._closing or self._expects_request():
            return
        elif self.wire.undelivered():
            self._close()
        else:
            # An idle client may be long gone, and would never acknowledge our goodbye.
            self._dismissed = True
            self._hang_up()

    def cut(self) -> None:
        if self.replying:
            self.wire.abort()
        else:
            self._hang_up()

    def _expects_request(self) -> bool:
        new = self._request is None and self._server.now < self.accepted + FIRST_REQUEST
        return not self._closing and (new or self._parser.in_head)

    def _await_room(self) -> None:
        assert self._server.room
        self.wire.pause(self._server.now + TICK)
        self._server.room.watch(self.wire.descriptor, self._on_room)

    def _on_room(self) -> None:
        # With bytes of its own to write, the transport will tell us itself.
        if not self._transport.is_closing() and not self._transport.get_write_buffer_size():
            self.wire.resume()
            self._on_resumed()

    def _go_on(self) -> None:
        if (remainder := self._remainder) is None:
            return
        try:
            if not remainder.go_on():
                return
            self._remainder = None
            remainder.end()
        except Exception as error:
            self._fail(error)
            return
        parser = self._parser
        if self._closing:
            self._close()
        elif self._unparsed or self._at_eof or parser.requests or parser.in_head or parser.ended:
            self._advance()
        else:
            self.deadline = self._server.idle_deadline

    def _on_resumed(self) -> None:
        if self._remainder:
            self.wire.widen()
            self._go_on()
        elif self._task is None:
            self._advance()

    def _advance(self) -> None:
        """Answers and parses for as long as neither has to wait."""
        parser = self._parser
        while not self._closing:
            if parser.requests:
                if self._task or self._remainder or self.wire.blocked:
                    break
                self._dispatch(parser.requests.popleft())
            elif self._unparsed and not parser.ended:
                if parser.body and parser.body.buffered > _BODY_BUFFER:
                    break
                piece, self._unparsed = self._unparsed[:SLICE], self._unparsed[SLICE:]
                parser.feed(piece)
            else:
                self._await_client()
                break
        if self._reading == bool(self._unparsed) and not self._closing:
            self._reading = not self._reading
            if self._reading:
                self._transport.resume_reading()
            else:
                self._transport.pause_reading()

    def _await_client(self) -> None:
        parser, server = self._parser, self._server
        if self._at_eof and parser.body:
            parser.fail(Refusal(400, "the request body was cut short"))
        if self._task or self._remainder:
            return
        if self._at_eof or parser.ended:
            self._close()
        elif not parser.in_head:
            self.deadline = server.idle_deadline
        elif not self._timing_head:
            # Set once for each request, so that a trickle of bytes cannot extend it.
            self._timing_head = True
            self.deadline = server.now + server.limits.request_timeout + TICK

    def _dispatch(self, request: Request | Refusal) -> None:
        if isinstance(request, Refusal):
            self._refuse(request)
            return
        self._timing_head, self._request = False, request
        if self._server.draining:
            request.keep_alive = False
        try:
            rest = self._server.handler.respond(request, self.wire)
        except Exception as error:
            self._fail(error)
            return
        if rest is None:
            if not request.keep_alive:
                self._close()
            return
        self.deadline = math.inf
        if isinstance(rest, Remainder):
            self._remainder = rest
            self._closing = not request.keep_alive
            self._server.batch.add(self._go_on)
        else:
            self._task = asyncio.create_task(self._complete(request, rest))

    async def _complete(self, request: Request, rest: Awaitable[None]) -> None:
        try:
            await rest
        except Exception as error:
            self._fail(error)
            return
        finally:
            self._task = None
        if request.keep_alive and not self._closing:
            self._advance()
        else:
            self._close()

    def _fail(self, error: Exception) -> None:
        if (request := self._request) and not isinstance(error, ClientGone):
            path = request.target.partition("?")[0]
            log.error("%s %s failed", request.method, path, exc_info=error)
        self._closing = True
        self.wire.abort()

    def _refuse(self, refusal: Refusal) -> None:
        self._server.handler.refused(self._client, refusal.status)
        Response(Request("GET", "", "1.1", {}, False, self._client), self.wire).explain(refusal)
        self._close()

    def _close(self) -> None:
        """Keeps reading for a moment: closing on unread bytes would reset our last reply away."""
        self._closing = True
        self._unparsed = b""
        if self._transport.is_closing():
            return
        if self._at_eof or not self._transport.can_write_eof():
            self._hang_up()
            return
        self._transport.write_eof()
        self._transport.resume_reading()
        self.deadline = self._server.now + _LINGER

    def _hang_up(self) -> None:
        # A deadline in the past brings the sweep back here if the wire resumes meanwhile.
        self._closing, self.deadline = True, self._server.now
        self.wire.close(self._server.now + TICK)
