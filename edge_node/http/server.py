"""The HTTP/1.1 server behind the viewer and peer ports: accepts, keeps time, and winds down."""

import asyncio
import socket
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edge_node.http.connection import TICK, Connection, ServerState

_GRACE = 2.0
# TLS drops what is unsent after this long. The sweep ends a stalled client much sooner.
_LONGEST_GOODBYE = 24 * 3600.0


class Server(ServerState):
    @asynccontextmanager
    async def serving(
        self, listener: socket.socket, tls: ssl.SSLContext | None
    ) -> AsyncIterator[None]:
        server = await asyncio.get_running_loop().create_server(
            lambda: Connection(self),
            sock=listener,
            backlog=4096,
            ssl=tls,
            ssl_handshake_timeout=self.limits.request_timeout if tls else None,
            ssl_shutdown_timeout=_LONGEST_GOODBYE if tls else None,
        )
        sweeper = asyncio.create_task(self._sweep())
        try:
            yield
        finally:
            server.close()
            sweeper.cancel()
            await self._wind_down()

    async def _wind_down(self) -> None:
        for connection in list(self.connections):
            connection.wind_down()
        deadline = time.monotonic() + _GRACE
        while any(each.replying for each in self.connections) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        for connection in list(self.connections):
            connection.cut()
        if self.room:
            self.room.close()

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
