"""The status document, for `coopcache status` and the controller's /status alike."""

import asyncio
import json
from collections.abc import Mapping
from typing import Any

import grpc

from coopcache.config import Cluster, MappingServerConfig
from coopcache.errors import RunFailed
from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import Member
from coopcache.model.topology import format_address
from coopcache.process.admin_client import fetch_json
from coopcache.process.trust import Trust
from coopcache.rpc.controllers import Controllers
from coopcache.rpc.transport import first_answer_time, is_serving

FORMAT_VERSION = 1
SOURCES = ("local", "peer", "parent", "origin")
COUNTS = ("served", "lent", "borrowed", "borrowed_from", "refusals", "from_origin", "not_borrowed")
GAUGES = ("uptime", "stored_bytes", "stored_chunks")
_SHARD_FIELDS = ("entries", "ring_share", "edges", "lookups", "forwarded", "copies")
View = dict[str, Any]


def hit_ratio(served: Mapping[str, float], from_origin: float) -> float | None:
    """A chunk is fetched whole, so a range of it that is served locally may have saved nothing."""
    total = sum(served.values())
    # An edge that restarts forgets what it fetched for its peers and children.
    fetched = max(from_origin, served["origin"])
    return max(1 - fetched / total, 0.0) if total > 0 else None


def edge_entry(member: Member, admin: str | None) -> View:
    """An edge from which nothing has been heard."""
    return {
        "name": member.name,
        "up": False,
        "attached": False,
        "parent": member.parent,
        "address": format_address(member.address),
        "admin": admin,
        **dict.fromkeys(("control_round_trip", "links", "cooperation_stopped")),
        "capacity": member.capacity,
        "iccb_up": member.iccb_up,
        "iccb_down": member.iccb_down,
        **dict.fromkeys(("plan_version", "purge_position", *GAUGES, "totals", "rates")),
    }


async def ask_leader(controllers: Controllers) -> View | None:
    if leader := await controllers.leader():
        try:
            reply = await leader.stub.GetStatus(
                pb.Empty(), timeout=5 + 6 * leader.round_trip, metadata=controllers.metadata
            )
        except grpc.aio.AioRpcError:
            return None
        return dict(json.loads(reply.json))
    return None


def merge_edges(cluster: Cluster, led: View | None) -> list[View]:
    """The edges of the file, and those that have joined since."""
    edges = {edge["name"]: edge for edge in (led or {}).get("edges", ())}
    for edge in cluster.edges:
        entry = edges.setdefault(edge.name, edge_entry(cluster.member(edge), None))
        entry["admin"] = str(edge.admin) if edge.admin else entry["admin"]
    return list(edges.values())


async def survey_shards(cluster: Cluster, trust: Trust, round_trip: float | None) -> list[View]:
    timeout = first_answer_time(trust, round_trip, 1)
    return await asyncio.gather(*(_shard(node, trust, timeout) for node in cluster.mapping_servers))


def assemble(
    cluster: Cluster,
    led: View | None,
    roles: Mapping[str, pb.Role],
    edges: list[View],
    shards: list[View],
) -> View:
    counted = [edge["totals"]["served"] for edge in edges if edge["totals"]]
    served = {source: sum(each.get(source, 0) for each in counted) for source in SOURCES}
    view: View = {
        "version": FORMAT_VERSION,
        "policy": cluster.settings.policy,
        "chunk_size": cluster.settings.chunk_size,
        **dict.fromkeys(("leader", "redis", "plan", "tuning", "purge_position")),
        "hit_ratio": {"predicted": None, "measured": None},
        "unmet_bounds": [],
        "titles": [],
        **(led or {}),
        "served": served,
        "controllers": [{"name": c.name, "up": c.name in roles} for c in cluster.controllers],
        "mapping_servers": shards,
        "edges": edges,
    }
    from_origin = sum(edge["totals"].get("from_origin") or 0 for edge in edges if edge["totals"])
    view["hit_ratio"]["overall"] = hit_ratio(served, from_origin)
    return view


async def _shard(node: MappingServerConfig, trust: Trust, timeout: float) -> View:
    entry: View = {"name": node.name, "up": True, **dict.fromkeys(_SHARD_FIELDS)}
    if node.admin:
        try:
            own = await asyncio.to_thread(
                fetch_json, trust, node.admin, "/status", None, timeout, timeout
            )
            return entry | {key: own.get(key) for key in _SHARD_FIELDS}
        except RunFailed:
            pass  # Its admin port may be open only on its own host.
    return entry | {"up": await is_serving(node.rpc, trust, timeout)}
