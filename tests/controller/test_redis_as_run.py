"""Redis as people run it: behind an endpoint that moves, under an ACL, and paid for by the byte."""

import asyncio
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import cycle

import pytest

from controller.state import State
from coopcache.config import ClusterSettings
from coopcache.redis.client import RedisDown, SharedRedis
from tests.support.checkout import ROOT
from tests.support.cluster import LiveCluster
from tests.support.linked_edge import LinkedEdge
from tests.support.orders import purge, purge_once_possible
from tests.support.redis_servers import LOGIN, ManagedEndpoint, RedisServers
from tests.support.scripted_origin import ScriptedOrigin
from tests.support.viewer import Viewer
from tests.support.waiting import eventually, wait_for

NO_ORIGIN = "http://127.0.0.1:9"


async def test_purges_go_on_when_the_primary_is_demoted_behind_its_endpoint(tmp_path):
    with (
        RedisServers(tmp_path / "redis", "replicated") as servers,
        ManagedEndpoint(servers.master) as endpoint,
    ):
        url = f"redis://{LOGIN}127.0.0.1:{endpoint.port}"
        with LiveCluster(tmp_path, NO_ORIGIN, redis=url, only=["c1"], edges=1) as live:
            async with LinkedEdge(live.cluster, "e1") as edge:
                await purge(live, "/before")
                servers.replica.ask("REPLICAOF", "NO", "ONE")
                servers.master.ask("REPLICAOF", "127.0.0.1", servers.replica.port)
                endpoint.target, demoted = servers.replica, time.monotonic()
                await purge_once_possible(live, "/after")
                print(f"\npurged {time.monotonic() - demoted:.1f} s after the demotion")
            assert edge.purges == [("/before", False), ("/after", False)]
            assert b"/after" in servers.replica.ask("LINDEX", "coopcache:v1:{control}:purges", -1)


@pytest.mark.long
async def test_a_cluster_is_found_again_when_all_its_addresses_have_changed(tmp_path):
    async def takes_lease():
        with suppress(RedisDown):
            return (await State(redis, "c1").lease(take=True)).ours

    with ManagedEndpoint(None) as seed:
        redis = SharedRedis(ClusterSettings(redis=f"redis+cluster://{LOGIN}127.0.0.1:{seed.port}"))
        for generation in ("old", "new"):
            with RedisServers(tmp_path / generation, "cluster") as servers:
                seed.target = servers.master
                await eventually(takes_lease)
                assert servers.master.ask("EXISTS", redis.key("{control}", "lease"))
        await redis.close()


def documented_rules(kind):
    page = (ROOT / "docs/control-plane.md").read_text()
    rules = re.search(r"(?s)>PASSWORD (.*?)```", page)[1].split()
    extra = re.search(r"`([^`]*)` on a Cluster" if kind == "cluster" else r"Add `(.*?)`", page)
    return rules + extra[1].split(), re.search(r"own user needs `(.*?)`", page)[1].split()


@pytest.mark.long
@pytest.mark.parametrize("kind", ["sentinel", "cluster"])
async def test_the_documented_acl_is_enough(tmp_path, kind):
    rules, sentinel_rules = documented_rules(kind)
    settings = {"edges": 1, "only": ["c1", "m1"], "policy": "pa", "plan_interval": "200ms"}
    tables = {"mapping": {"save_interval": "200ms"}}
    with RedisServers(tmp_path / "redis", kind) as servers:
        for server in servers.servers:
            own = sentinel_rules if server is getattr(servers, "sentinel", None) else rules
            server.ask("ACL", "SETUSER", "least", "on", ">a+b@c", *own)
        url = servers.url.replace(LOGIN, "least:a+b@c@")
        url += "/3?sentinel_user=least&sentinel_password=a+b@c" * (kind == "sentinel")
        with LiveCluster(tmp_path, NO_ORIGIN, redis=url, tables=tables, **settings) as live:
            async with LinkedEdge(live.cluster, "e1") as edge:
                edge.demand({"/a": 5})
                await eventually(lambda: edge.plan.keep)
                await purge(live, "/a")
                await asyncio.to_thread(live.restart, "c1", "m1")
                assert "carrying on from plan" in live.log("c1")
                assert not any(server.ask("ACL", "LOG") for server in servers.servers)
                assert "unavailable" not in live.log("c1") + live.log("m1")

                servers.master.ask("ACL", "SETUSER", "least", "-role")
                assert (await purge(live, "/b")).purged == ["e1"]
                assert "unavailable" not in live.log("c1")


@pytest.mark.long
def test_an_idle_cluster_of_3000_objects_sends_redis_little(tmp_path):
    settings = {"edges": 3, "controllers": 2, "mapping_servers": 3, "edge": {"capacity": "64MiB"}}
    # Three times as often as by default.
    settings |= {"plan_interval": "3s", "tables": {"mapping": {"save_interval": "3s"}}}
    with (
        ScriptedOrigin() as origin,
        RedisServers(tmp_path / "redis", "single") as servers,
        LiveCluster(tmp_path, origin.url, redis=servers.url, **settings) as live,
    ):

        def received_after_a_round():
            version = live.admin("e1")["plan_version"]
            wait_for(lambda: time.sleep(0.25) or live.admin("e1")["plan_version"] > version)
            return servers.master.client.info("stats")["total_net_input_bytes"], time.monotonic()

        viewers = [Viewer(live.url(edge.name)) for edge in live.cluster.edges]
        titles = [origin.add(b"segment") for _ in range(3000)]
        with ThreadPoolExecutor(6) as pool:
            assert {got.status for got in pool.map(Viewer.get, cycle(viewers), titles)} == {200}
        # The first two rounds save what the viewers did.
        _, (before, began), _, (after, ended) = (received_after_a_round() for _ in range(4))
        rate = (after - before) / (ended - began)
        print(f"\n{rate:.0f} bytes a second")
        assert sum(live.admin(f"m{n}")["entries"] for n in (1, 2, 3)) >= 3000
        assert rate <= 2000
