"""Fencing and the stored purge log, against each kind of real Redis."""

import asyncio
import random
from types import SimpleNamespace

import pytest

from controller import purge_log, state
from controller.plan_set import Figures, Packed, PlanSet, load_plans, save_plans
from controller.purge_log import Purge, PurgeLog
from controller.state import Fenced, State
from coopcache.config import ClusterSettings
from coopcache.model.planning import Member, Tuning
from coopcache.redis.client import RedisDown, SharedRedis
from tests.support.redis_servers import LOGIN, RedisServers


@pytest.fixture(scope="module", params=["single", "cluster"])
def servers(request, tmp_path_factory):
    with RedisServers(tmp_path_factory.mktemp("redis"), request.param) as running:
        yield running


@pytest.fixture
async def pair(servers, request):
    url = f"{servers.url}?namespace={request.node.originalname}"
    redis = SharedRedis(ClusterSettings(redis=url))
    both = SimpleNamespace(redis=redis, old=State(redis, "c1"), new=State(redis, "c2"))
    assert (await both.old.lease(take=True)).ours
    # Tests must not depend on finishing within the lease.
    async with redis.session() as client:
        await client.persist(redis.key("{control}", "lease"))
    yield both
    await redis.close()


def plans(version, **edges):
    packed = {name: Packed(mark, [b"\0\xff" * mark]) for name, mark in edges.items()}
    members = [Member(name, 1, 2.0, 3.0, address=2**64 - 1) for name in edges]
    tuning = Tuning(0.5, 60.0, cluster_weights=(0.25, 0.5))
    return PlanSet(version, 1e9, packed, members, tuning, Figures(0.5, 1, 2, 3))


async def test_a_deposed_leader_can_write_nothing(pair):
    assert await pair.new.lease(take=True) == ("c1", False, None)
    assert await pair.old.next_version(above=6) == 7
    await pair.old.release()
    assert (await pair.new.lease(take=True)).ours
    assert await pair.new.next_version(above=0) == 8
    await save_plans(pair.new, plans(8, e1=5), "pa")
    for write in (
        pair.old.next_version(above=100),
        save_plans(pair.old, plans(100, e1=6), "pa"),
        pair.old.replace_purges(PurgeLog(99)),
        pair.old.append_purge(Purge(1, "/a", False), 0),
        pair.old.put_popularity(b"stale"),
        pair.old.release(),
    ):
        with pytest.raises(Fenced):
            await write
    assert await load_plans(pair.old, "pa") == plans(8, e1=5)
    assert await pair.old.popularity() == b""
    assert await pair.old.purge_log() == PurgeLog()


async def test_a_restarted_leader_takes_over_its_own_lease_and_fences_its_past_self(pair):
    assert (await State(pair.redis, "c1").lease(take=False)).ours
    assert not (await pair.old.lease(take=True)).ours


async def test_plans_and_popularity_come_back_as_saved(pair):
    await save_plans(pair.old, plans(1, e1=700_000, e2=2, e3=3), "pa")
    await save_plans(pair.old, plans(2, e1=700_000, e2=4), "pa")
    assert await load_plans(pair.new, "pa") == plans(2, e1=700_000, e2=4)
    assert await pair.new.plan_fields("e3") == [None]
    await save_plans(pair.old, plans(3, e1=700_000, e2=4), "pa")
    assert await load_plans(pair.new, "pa") == plans(3, e1=700_000, e2=4)
    assert await load_plans(pair.new, "local-greedy") is None
    for size in (2 * 2**20 + 1, 5):
        data = random.Random(size).randbytes(size)
        await pair.old.put_popularity(data)
        assert await pair.new.popularity() == data


async def test_the_stored_purge_log_is_bounded_like_the_one_in_memory(pair, monkeypatch):
    monkeypatch.setattr(state, "LONGEST", 3)
    monkeypatch.setattr(purge_log, "LONGEST", 3)
    log = PurgeLog()
    await pair.old.replace_purges(log)
    for number in range(5):
        purge = Purge(log.next_position(1.8e9), f'/"{number}\\', bool(number % 2))
        assert not await pair.old.append_purge(purge, log.head + 1)
        # A retry after a lost reply adds nothing.
        assert await pair.old.append_purge(purge, log.head)
        assert await pair.old.append_purge(purge, log.head)
        log.append(purge)
    assert len(log.entries) == 3
    assert await pair.new.purge_log() == log
    assert (await pair.new.lease(take=False)).purge_span == (log.floor, log.head)


async def test_a_wrong_password_is_named_as_the_cause_but_not_shown(servers):
    redis = SharedRedis(ClusterSettings(redis=servers.url.replace(LOGIN, ":not-this-one@")))
    with pytest.raises(RedisDown, match="password") as refusal:
        await State(redis, "c1").lease(take=True)
    await redis.close()
    assert "not-this-one" not in str(refusal.value)


async def test_a_task_that_uses_redis_can_be_cancelled_at_any_moment(pair):
    async def busy():
        while True:
            await pair.old.plan_fields("e1")

    for turns in range(40):
        task = asyncio.create_task(busy())
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task], timeout=10)
        assert task.cancelled()
