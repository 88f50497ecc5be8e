"""The HTTP/1.1 server behind the viewer and peer ports: accepts, keeps time, and winds down."""

import asyncio
import socket
import ssl
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any
from weakref import WeakSet

from coopcache.config.tuning import Limits
from coopcache.process.daemon import Background
from edge_node.http.connection import FIRST_REQUEST, TICK, Connection, ServerState
from edge_node.http.handler import Handler

# TLS drops what is unsent after this long. The sweep ends a stalled client much sooner.
_LONGEST_GOODBYE = 24 * 3600.0
_DRAIN_POLL = 0.02


class Server(ServerState):
    def __init__(self, handler: Handler, limits: Limits, tls: ssl.SSLContext | None) -> None:
        super().__init__(handler, limits)
        self._tls: dict[str, Any] = {}
        if tls:
            self._tls = {
                "ssl": tls,
                "ssl_handshake_timeout": limits.request_timeout,
                "ssl_shutdown_timeout": _LONGEST_GOODBYE,
            }
        self._acceptors: dict[socket.socket, asyncio.Server] = {}
        self._accepted: WeakSet[Connection] = WeakSet()
        """Also has those whose handshake is not over, which are not among `connections` yet."""
        self._tasks = Background()

    @asynccontextmanager
    async def serving(self, listeners: Sequence[socket.socket]) -> AsyncIterator[None]:
        """At the end it cuts whatever `drain` has left."""
        try:
            for listener in listeners:
                self._acceptors[listener] = await asyncio.get_running_loop().create_server(
                    self._connection, sock=listener, backlog=4096, **self._tls
                )
            self._tasks.spawn(self._sweep())
            yield
        finally:
            for acceptor in self._acceptors.values():
                acceptor.close()
            await self._tasks.close()
            for connection in list(self.connections):
                connection.cut()
            if self.room:
                self.room.close()

    def replace(self, handler: Handler, limits: Limits) -> None:
        """For each connection's next request. Replies under way finish as they began."""
        self.handler, self.limits = handler, limits
        for connection in self.connections:
            connection.limit(limits)

    async def drain(self) -> None:
        """Stops accepting, and returns when every client has all that it asked for."""
        self.draining = True
        for listener, acceptor in self._acceptors.items():
            # Closing the port would reset those who are connected but not yet accepted.
            with suppress(OSError):
                while True:
                    self._tasks.spawn(self._adopt(listener.accept()[0]))
            acceptor.close()
        # Twice, since TLS keeps a buffer out of our sight until the loop has had a turn.
        settled = 0
        while settled < 2:
            for connection in list(self.connections):
                connection.wind_down()
            await asyncio.sleep(_DRAIN_POLL)
            busy = any(each.owed for each in self.connections) or self._shaking_hands()
            settled = 0 if busy else settled + 1

    def _connection(self) -> Connection:
        connection = Connection(self)
        if self._tls:
            self._accepted.add(connection)
        return connection

    async def _adopt(self, client: socket.socket) -> None:
        with suppress(OSError):
            loop = asyncio.get_running_loop()
            await loop.connect_accepted_socket(self._connection, client, **self._tls)

    def _shaking_hands(self) -> bool:
        since = time.monotonic() - FIRST_REQUEST
        return any(each.accepted > since and not hasattr(each, "wire") for each in self._accepted)

    async def _sweep(self) -> None:
        while True:
            self.tick()
            timeout = self.limits.send_timeout
            slow = self.now - timeout / 2
            for connection in list(self.connections):
                if connection.wire.blocked_since < slow:
                    connection.wire.check_progress(self.now, timeout)
                elif connection.deadline < self.now:
                    connection.expire()
            await asyncio.sleep(TICK)
