"""Two real controllers and a real Redis, each lost in turn."""

import asyncio

import grpc
import pytest

from tests.support.cluster import LiveCluster
from tests.support.linked_edge import LinkedEdge
from tests.support.orders import leader_of, purge, purge_once_possible
from tests.support.redis_servers import PASSWORD, RedisServers
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with RedisServers(tmp_path_factory.mktemp("redis"), "single") as running:
        yield running


@pytest.fixture(scope="module")
def live(tmp_path_factory, servers):
    with LiveCluster(
        tmp_path_factory.mktemp("failover"),
        "http://127.0.0.1:9",
        only=["c1", "c2"],
        controllers=2,
        mapping_servers=0,
        policy="lru",
        plan_interval="200ms",
        redis=servers.url,
    ) as cluster:
        yield cluster


@pytest.fixture
async def edges(live):
    async with LinkedEdge(live.cluster, "e1") as e1, LinkedEdge(live.cluster, "e2") as e2:
        await advances(e1)
        e1.purges.clear()
        e2.purges.clear()
        yield e1, e2
    for edge in (e1, e2):
        assert edge.positions == sorted(set(edge.positions))
    versions = [change.version for change in e1.changes]
    assert versions == sorted(versions)


async def advances(edge):
    version = edge.plan.version
    await eventually(lambda: edge.plan.version > version + 1)


def other_than(name):
    return {"c1": "c2", "c2": "c1"}[name]


def leads(live, name):
    return live.metrics(name)("coopcache_controller_leader") == 1


async def test_a_frozen_leader_is_replaced_and_stands_down_when_it_wakes(live, edges):
    e1, e2 = edges
    old = await leader_of(live)
    assert live.admin(other_than(old))["leader"] == old
    live.freeze(old)
    await eventually(lambda: leads(live, other_than(old)))
    assert (await purge(live, "/during")).purged == ["e1", "e2"]
    live.thaw(old)
    await eventually(lambda: live.log(old).endswith("on standby\n"))
    assert not leads(live, old)
    await advances(e1)
    assert await leader_of(live) == other_than(old)
    assert e1.purges == e2.purges == [("/during", False)]


async def test_with_redis_frozen_plans_go_on_and_a_refused_purge_never_lands(live, servers, edges):
    e1, _ = edges
    servers.master.freeze()
    try:
        with pytest.raises(grpc.aio.AioRpcError, match="Nothing was purged"):
            await purge(live, "/refused")
        await advances(e1)
        assert live.admin(await leader_of(live))["redis"]["up"] is False
    finally:
        servers.master.thaw()
    await purge_once_possible(live, "/accepted")
    assert e1.purges == [("/accepted", False)]


async def test_a_wiped_redis_is_refilled_from_memory(live, servers, edges):
    e1, e2 = edges
    await e2.stop()
    assert (await purge(live, "/a/", prefix=True)).absent == ["e2"]
    servers.master.kill()
    servers.master.start(wiped=True)
    await purge_once_possible(live, "/b")
    await advances(e1)
    await asyncio.to_thread(live.stop, *live.running)
    await asyncio.to_thread(live.start, "c1")
    e2.start()
    await eventually(e2.link.caught_up.is_set)
    assert e1.purges == e2.purges == [("/a/", True), ("/b", False)]


async def test_when_all_memory_is_lost_only_the_edge_that_missed_a_purge_drops_everything(
    live, servers, edges
):
    e1, e2 = edges
    await e2.stop()
    await purge(live, "/missed")
    live.kill(*live.running)
    servers.master.kill()
    servers.master.start(wiped=True)
    await asyncio.to_thread(live.start, "c1", "c2")
    await advances(e1)
    e2.start()
    await eventually(e2.link.caught_up.is_set)
    await purge(live, "/next")
    assert e1.purges == [("/missed", False), ("/next", False)]
    assert e2.purges == [("/", True), ("/next", False)]


async def test_the_standby_leads_even_with_redis_and_the_leader_dead(live, servers, edges):
    old = await leader_of(live)
    servers.master.kill()
    live.kill(old)
    await eventually(lambda: leads(live, other_than(old)))
    await advances(edges[0])
    status = live.admin(other_than(old))
    assert {node["name"] for node in status["controllers"] if not node["up"]} == {old}
    for text in (str(status), live.log("c1"), live.log("c2")):
        assert PASSWORD not in text and "p%40ss" not in text
