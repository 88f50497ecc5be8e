"""An edge's ports for viewers and peers: their sockets, certificates, servers and access log."""

import asyncio
import logging
import resource
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from typing import Self

from coopcache.config import EdgeConfig
from coopcache.config.tuning import Limits
from coopcache.process.certificates import Renewable, viewer_context
from coopcache.process.daemon import listen
from coopcache.process.reload import Commit
from coopcache.process.trust import Trust
from edge_node.access_log import AccessLog
from edge_node.edge import Edge
from edge_node.http.handler import Handler
from edge_node.http.server import Server
from edge_node.ports.peers import PeerPort
from edge_node.ports.viewers import ViewerPort

log = logging.getLogger(__name__)
# What a child adds to a viewer's request.
_PEER_FIELDS = 4096


class Front:
    """Binds at once, so that a port in use is found before the store is touched."""

    def __init__(self, config: EdgeConfig, trust: Trust) -> None:
        self._config, self._trust = config, trust
        self._tls = Renewable.of(viewer_context(config.certificates)) if config.tls else None
        with ExitStack() as stack:
            self._viewer_sockets, self._peer_sockets = (
                [stack.enter_context(listen(config, key)) for key in keys]
                for keys in (list(config.viewer_ports()), ["peer"] if config.peer else [])
            )
            self._log = AccessLog(config.access_log, config.name) if config.access_log else None
            self._sockets = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._sockets.close()

    @property
    def replying(self) -> int:
        connections = self._viewers.connections | self._peers.connections
        return sum(connection.replying for connection in connections)

    @asynccontextmanager
    async def serving(self, edge: Edge, limits: Limits) -> AsyncIterator[None]:
        self._edge = edge
        self._viewers = Server(*self._for_viewers(limits), self._tls)
        self._peers = Server(*self._for_peers(limits), self._trust.server_context)
        edge.metrics.connections.set_function(lambda: len(self._viewers.connections))
        if self._log:
            edge.tasks.spawn(self._log.run())
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(self._peers.serving(self._peer_sockets))
            await stack.enter_async_context(self._viewers.serving(self._viewer_sockets))
            urls = (f"{'https' if self._tls else 'http'}://{port}" for port in self._config.listens)
            log.info("serving viewers on %s", " and ".join(urls))
            yield

    def prepare(self, config: EdgeConfig, limits: Limits) -> Commit:
        """Commit it after the edge's own changes, on which the new handlers are built."""
        tls = viewer_context(config.certificates) if config.tls else None

        def commit() -> None:
            if self._tls and tls:
                self._tls.current = tls
            self._viewers.replace(*self._for_viewers(limits))
            self._peers.replace(*self._for_peers(limits))

        return commit

    async def drain(self) -> None:
        await asyncio.gather(self._viewers.drain(), self._peers.drain())

    def _for_viewers(self, limits: Limits) -> tuple[Handler, Limits]:
        edge = self._edge
        if self._log:
            self._log.routes = edge.routes
        port = ViewerPort(self._config.name, edge.cache, edge.routes, limits, self._log)
        return port, _fitted(limits)

    def _for_peers(self, limits: Limits) -> tuple[Handler, Limits]:
        roomier = limits.model_copy(update={"header_size": limits.header_size + _PEER_FIELDS})
        return PeerPort(self._edge.cache, self._edge.routes, self._trust, limits), roomier


def _fitted(limits: Limits) -> Limits:
    """Viewers get half of the open files; chunks and upstream connections need the rest."""
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limits.connections <= files // 2:
        return limits
    log.info("a limit of %d open files leaves room for %d viewers", files, files // 2)
    return limits.model_copy(update={"connections": files // 2})
