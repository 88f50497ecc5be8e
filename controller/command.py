"""`coopcache controller`."""

import asyncio
import logging
from contextlib import AsyncExitStack
from functools import partial

from controller.metrics import ControllerMetrics
from controller.node import Node
from controller.pages import routes
from controller.service import Service
from coopcache.config import ControllerConfig, load_cluster
from coopcache.generated import controller_pb2 as pb
from coopcache.generated.controller_pb2_grpc import add_ControllerServicer_to_server
from coopcache.process.admin import admin_server, new_registry
from coopcache.process.daemon import Background, ConfigOption, NodeOption, run_daemon
from coopcache.process.reload import Reloader
from coopcache.process.signals import Signals
from coopcache.redis.embedded import EmbeddedRedis, check_embeddable
from coopcache.rpc.transport import rpc_server

log = logging.getLogger(__name__)


def controller(config: ConfigOption, node: NodeOption) -> None:
    """Run one controller. If the file names no Redis and none is running, it runs its own."""
    reloader = Reloader(partial(load_cluster, config), node, ControllerConfig)
    check_embeddable(reloader.cluster)
    run_daemon(node, reloader.cluster.settings.log_level, partial(_serve, reloader, node))


async def _serve(reloader: Reloader, name: str, signals: Signals) -> None:
    cluster, trust = reloader.cluster, reloader.trust
    own = cluster.node(name, ControllerConfig)
    node = Node(cluster, own.name, trust)
    registry = new_registry()
    registry.register(ControllerMetrics(node))
    service = pb.DESCRIPTOR.services_by_name["Controller"].full_name
    register = partial(add_ControllerServicer_to_server, Service(node))
    hosting, contending = Background(), Background()
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        await enter(rpc_server(own, trust, service, register))
        await enter(admin_server(own, trust, registry, lambda: node.ready, routes(node)))
        for closing in (hosting, node, contending):
            stack.push_async_callback(closing.close)
        if cluster.settings.redis is None:
            await _embed(EmbeddedRedis(cluster.settings), hosting)
        log.info("listening on %s, with Redis %s", own.rpc, node.redis.address)
        contending.spawn(node.run())
        await reloader.run(
            signals, registry, lambda: node.ready, lambda newer: partial(node.reload, newer)
        )


async def _embed(redis: EmbeddedRedis, hosting: Background) -> None:
    ours = redis.claim()
    hosting.spawn(redis.keep_running())
    for _ in range(100 if ours else 0):
        await asyncio.sleep(0.05)
        if redis.answers():
            return
