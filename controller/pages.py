"""The controller's own routes on its admin port."""

import asyncio

from aiohttp import web

from controller.node import Node
from controller.status import leader_view
from controller.status_page import page_routes
from coopcache.operate.view import View, ask_leader, assemble, merge_edges, survey_shards


def routes(node: Node) -> list[web.RouteDef]:
    async def status(_: web.Request) -> web.Response:
        return web.json_response(await cluster_view(node), headers={"Cache-Control": "no-store"})

    return [web.get("/status", status), *page_routes()]


async def cluster_view(node: Node) -> View:
    """The same on every controller: a standby asks the leader."""
    roles, shards = await asyncio.gather(
        node.others.roles(), survey_shards(node.cluster, node.trust, node.redis.round_trip.smoothed)
    )
    led = leader_view(node, node.term) if node.term else await ask_leader(node.others)
    edges = merge_edges(node.cluster, led)
    return assemble(node.cluster, led, roles | {node.name: node.role()}, edges, shards)
