"""A real controller over Sentinel and over Redis Cluster, whose master is lost."""

import asyncio

import pytest

from tests.support.cluster import LiveCluster
from tests.support.linked_edge import LinkedEdge
from tests.support.orders import purge_once_possible
from tests.support.redis_servers import RedisServers
from tests.support.waiting import eventually


@pytest.mark.parametrize(("kind", "fault"), [("sentinel", "kill"), ("cluster", "freeze")])
async def test_no_purge_is_lost_when_redis_fails_over(tmp_path, kind, fault):
    settings = {"only": ["c1"], "edges": 1, "mapping_servers": 0, "plan_interval": "200ms"}
    with (
        RedisServers(tmp_path / "redis", kind) as servers,
        LiveCluster(tmp_path, "http://127.0.0.1:9", redis=servers.url, **settings) as live,
    ):
        async with LinkedEdge(live.cluster, "e1") as edge:
            await eventually(lambda: edge.plan.version)
            await purge_once_possible(live, "/before")
            # Only the replica is left to remember it.
            getattr(servers.master, fault)()
            live.kill("c1")
        await asyncio.to_thread(live.start, "c1")
        await purge_once_possible(live, "/after")
        assert servers.replica.ask("ROLE")[0] == b"master"
        async with LinkedEdge(live.cluster, "e1") as newcomer:
            assert newcomer.purges == [("/before", False), ("/after", False)]
            await eventually(lambda: newcomer.plan.version > edge.plan.version)
