"""The life of an edge process: open the ports, report on each interval, stop cleanly."""

import asyncio
import gc
import logging
import math
import resource
import ssl
import sys
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from typing import TYPE_CHECKING

from coopcache.config import Cluster, EdgeConfig
from coopcache.config.tuning import Limits
from coopcache.process.admin import admin_server, new_registry
from coopcache.process.daemon import listen
from coopcache.process.trust import Trust, tls_context
from edge_node.access_log import AccessLog
from edge_node.edge import Edge
from edge_node.http.server import Server
from edge_node.ports.admin import admin_routes
from edge_node.ports.peers import PeerPort
from edge_node.ports.viewers import ViewerPort

if TYPE_CHECKING:
    from edge_node.control.liaison import Liaison

log = logging.getLogger(__name__)
# At start, viewers wait this long at most for the store's index and for a controller.
_SCAN_PATIENCE = 0.5
_CONTROL_PATIENCE = 1.5
# What a child adds to a viewer's request.
_PEER_FIELDS = 4096
_COLLECT_EVERY = 0.1
_FULL_COLLECTION_EVERY = 60.0


async def serve(cluster: Cluster, config: EdgeConfig, stop: asyncio.Event) -> None:
    _tune_process()
    trust, registry, limits = Trust(cluster.settings), new_registry(), cluster.limits
    trust.check_exposure(config)
    files = config.tls
    tls = tls_context(ssl.Purpose.CLIENT_AUTH, files.cert, files.key) if files else None
    ready = asyncio.Event()
    async with AsyncExitStack() as stack:
        viewer_socket = stack.enter_context(listen(config, "listen"))
        peer_socket = config.peer and stack.enter_context(listen(config, "peer"))
        access_log = AccessLog(config.access_log, config.name) if config.access_log else None
        edge = Edge(cluster, config, trust, registry)
        stack.push_async_callback(edge.close)
        await stack.enter_async_context(
            admin_server(config, trust, registry, ready.is_set, admin_routes(edge))
        )
        await _start_background(edge, cluster, trust, access_log, stop)
        if stop.is_set():
            return
        if peer_socket:
            roomier = limits.model_copy(update={"header_size": limits.header_size + _PEER_FIELDS})
            peers = Server(PeerPort(edge.cache, edge.routes, trust, limits), roomier)
            await stack.enter_async_context(peers.serving(peer_socket, trust.server_context))
        viewers = Server(
            ViewerPort(config.name, edge.cache, edge.routes, limits, access_log), _fitted(limits)
        )
        edge.metrics.connections.set_function(lambda: len(viewers.connections))
        await stack.enter_async_context(viewers.serving(viewer_socket, tls))
        ready.set()
        log.info("serving viewers on %s://%s", "https" if tls else "http", config.listen)
        await stop.wait()
        ready.clear()


async def _start_background(
    edge: Edge, cluster: Cluster, trust: Trust, access_log: AccessLog | None, stop: asyncio.Event
) -> None:
    liaison = None
    if cluster.controllers or cluster.mapping_servers:
        from edge_node.control.liaison import Liaison

        liaison = Liaison(edge, cluster, trust)
    gc.freeze()
    edge.tasks.spawn(_collect_in_small_steps())
    edge.tasks.spawn(_load_store(edge, liaison))
    edge.tasks.spawn(_report(edge, liaison, cluster.settings.report_every))
    if access_log:
        edge.tasks.spawn(access_log.run())
    began, scanned = time.monotonic(), edge.store.scanned.is_set
    await _until(scanned, began + _SCAN_PATIENCE)
    if liaison:
        await _until(
            lambda: liaison.caught_up and (liaison.can_locate or not scanned()),
            began + _CONTROL_PATIENCE,
        )
        # However long the log is, since until its end the store holds what was withdrawn.
        await _until(lambda: stop.is_set() or not liaison.catching_up, math.inf)


async def _until(condition: Callable[[], bool], deadline: float) -> None:
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.005)


async def _load_store(edge: Edge, liaison: "Liaison | None") -> None:
    if liaison:
        # If the capacity has been lowered, the scan evicts, and must know what is pinned.
        await liaison.plan_restored.wait()
    await edge.store.scan()
    log.info("the store holds %d chunks", len(edge.store.index))
    # Walking an index of millions would make each full collection a visible pause.
    gc.freeze()
    await edge.sweeper.run()


async def _collect_in_small_steps() -> None:
    """Python collects on net growth, so a full cache that turns over would save up long pauses."""
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, round(_FULL_COLLECTION_EVERY / _COLLECT_EVERY))
    while True:
        await asyncio.sleep(_COLLECT_EVERY)
        gc.collect(1)


async def _report(edge: Edge, liaison: "Liaison | None", interval: float) -> None:
    while True:
        await asyncio.sleep(interval)
        edge.demand.flush()
        report, digest = edge.cooperator.tick(time.monotonic())
        report.titles = edge.demand.drain_titles()
        if liaison:
            liaison.send(report, digest)


def _fitted(limits: Limits) -> Limits:
    """Viewers get half of the open files; chunks and upstream connections need the rest."""
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limits.connections <= files // 2:
        return limits
    log.info("a limit of %d open files leaves room for %d viewers", files, files // 2)
    return limits.model_copy(update={"connections": files // 2})


def _tune_process() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        wanted = 2**20 if most == resource.RLIM_INFINITY else most
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))
    # uvloop warns of each write between a TLS viewer's leaving and its telling us so.
    logging.getLogger("asyncio").addFilter(lambda record: record.msg != "SSL connection is closed")
    # A disk thread that computes must hand the loop back within a millisecond.
    sys.setswitchinterval(0.001)
