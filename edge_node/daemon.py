"""The life of an edge process: open the ports, report on each interval, reload, and drain."""

import asyncio
import gc
import logging
import math
import sys
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from typing import TYPE_CHECKING

from coopcache.config import Cluster, EdgeConfig
from coopcache.process import systemd
from coopcache.process.admin import admin_server, new_registry
from coopcache.process.reload import Commit, Reloader
from coopcache.process.signals import Signals
from edge_node.edge import Edge
from edge_node.front import Front
from edge_node.ports.admin import admin_routes

if TYPE_CHECKING:
    from edge_node.control.liaison import Liaison

log = logging.getLogger(__name__)
# At start, viewers wait this long at most for the store's index and for a controller.
_SCAN_PATIENCE = 0.5
_CONTROL_PATIENCE = 1.5
_CLEAN_UP = 10.0
_COLLECT_EVERY = 0.1
_FULL_COLLECTION_EVERY = 60.0


async def serve(reloader: Reloader, name: str, signals: Signals) -> None:
    _tune_process()
    cluster, trust, registry = reloader.cluster, reloader.trust, new_registry()
    config = cluster.node(name, EdgeConfig)
    ready = asyncio.Event()
    async with AsyncExitStack() as stack:
        front = stack.enter_context(Front(config, trust))
        edge = Edge(cluster, config, trust, registry)
        stack.push_async_callback(edge.close)
        await stack.enter_async_context(
            admin_server(config, trust, registry, ready.is_set, admin_routes(edge))
        )
        liaison = await _start_background(edge, reloader, signals.stop)
        if signals.stop.is_set():
            return
        await stack.enter_async_context(front.serving(edge, cluster.limits))
        ready.set()
        await reloader.run(signals, registry, ready.is_set, partial(_prepare, edge, front, liaison))
        ready.clear()
        await _drain(edge, front, liaison, reloader.cluster.limits.drain_timeout, signals.hurry)


def _prepare(edge: Edge, front: Front, liaison: "Liaison | None", cluster: Cluster) -> Commit:
    doors = edge.network.origins.prepare(cluster.origins)
    commit_front = front.prepare(cluster.node(edge.config.name, EdgeConfig), cluster.limits)

    def commit() -> None:
        edge.reload(cluster, doors)
        commit_front()
        if liaison:
            liaison.reload(cluster)

    return commit


async def _drain(
    edge: Edge, front: Front, liaison: "Liaison | None", patience: float, hurry: asyncio.Event
) -> None:
    log.info("stopping; replies in flight have %g s to finish", patience)
    systemd.stopping(patience + _CLEAN_UP)

    async def finish() -> None:
        await asyncio.gather(front.drain(), *([liaison.leave()] if liaison else []))

    waits = [edge.tasks.spawn(finish()), edge.tasks.spawn(hurry.wait())]
    await asyncio.wait(waits, timeout=patience, return_when=asyncio.FIRST_COMPLETED)
    if cut := front.replying:
        log.warning("cutting short the replies still in flight: %d", cut)


async def _start_background(
    edge: Edge, reloader: Reloader, stop: asyncio.Event
) -> "Liaison | None":
    liaison, cluster = None, reloader.cluster
    if cluster.controllers or cluster.mapping_servers:
        from edge_node.control.liaison import Liaison

        liaison = Liaison(edge, cluster, reloader.trust)
    gc.freeze()
    edge.tasks.spawn(_collect_in_small_steps())
    edge.tasks.spawn(_load_store(edge, liaison))
    edge.tasks.spawn(_report(edge, liaison, reloader))
    began, scanned = time.monotonic(), edge.store.scanned.is_set
    await _until(scanned, began + _SCAN_PATIENCE)
    if liaison:
        await _until(
            lambda: liaison.caught_up and (liaison.can_locate or not scanned()),
            began + _CONTROL_PATIENCE,
        )
        # However long the log is, since until its end the store holds what was withdrawn.
        await _until(lambda: stop.is_set() or not liaison.catching_up, math.inf)
    return liaison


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


async def _report(edge: Edge, liaison: "Liaison | None", reloader: Reloader) -> None:
    while True:
        await asyncio.sleep(reloader.cluster.settings.report_every)
        edge.demand.flush()
        report, digest = edge.cooperator.tick(time.monotonic())
        report.titles = edge.demand.drain_titles()
        if liaison:
            liaison.send(report, digest)


def _tune_process() -> None:
    # uvloop warns of each write between a TLS viewer's leaving and its telling us so.
    logging.getLogger("asyncio").addFilter(lambda record: record.msg != "SSL connection is closed")
    # A disk thread that computes must hand the loop back within a millisecond.
    sys.setswitchinterval(0.001)
