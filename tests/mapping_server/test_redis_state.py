"""Leases and saved entries, on a real Redis Cluster, which is the strictest about keys."""

import time

import pytest
from prometheus_client import CollectorRegistry

from coopcache.config import ClusterSettings
from coopcache.config.mapping import MappingSettings
from coopcache.generated import mapping_pb2 as pb
from coopcache.redis.client import SharedRedis
from mapping_server.leases import Lease
from mapping_server.metrics import MappingMetrics
from mapping_server.shard import Shard
from mapping_server.snapshots import Snapshots
from tests.support.mapping import chunks_of
from tests.support.redis_servers import RedisServers
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with RedisServers(tmp_path_factory.mktemp("redis"), "cluster") as running:
        yield running


@pytest.fixture
async def redis(servers):
    client = SharedRedis(ClusterSettings(redis=servers.url))
    yield client
    await client.close()


def shard_of(*names):
    ring = pb.Ring(shards=dict.fromkeys(names, "[::1]:9"))
    return Shard(names[0], MappingSettings(), ring)


async def test_an_empty_redis_keeps_the_ring_until_leases_lapse(redis):
    shard = shard_of("m1", "gone")
    lease = Lease(redis, shard, seconds=1)

    async def renewed_ring():
        await lease.renew()
        return shard.view.as_of and dict(shard.view.shards)

    async def alone():
        return await renewed_ring() == {"m1": "[::1]:9"}

    assert sorted(await eventually(renewed_ring)) == ["gone", "m1"]
    await eventually(alone)


async def test_entries_are_saved_whole_and_never_over_an_unread_copy(redis):
    metrics = MappingMetrics(CollectorRegistry())
    old, hasty, new = shard_of("m1"), shard_of("m1"), shard_of("m1")
    snapshots = Snapshots(redis, old, metrics)
    await snapshots.restore()
    chunks = chunks_of("/saved", 9000)
    for chunk in chunks:
        old.table.stored(chunk, 100, "e1", 1, time.monotonic())
    await snapshots.save()
    await Snapshots(redis, hasty, metrics).save()
    await Snapshots(redis, new, metrics).restore()
    assert new.table.chunks() == chunks


async def test_only_changes_are_saved_until_the_copy_is_lost_or_has_grown_by_half(redis):
    metrics, shard, edge = MappingMetrics(CollectorRegistry()), shard_of("m2"), pb.Edge(name="e1")
    snapshots, key = Snapshots(redis, shard, metrics), redis.key("{mapping-m2}", "entries")
    chunks = chunks_of("/changing", 100)

    async def saved_after(counted):
        batch = pb.Batch(counted=counted, counted_requests=[1] * len(counted))
        shard.apply(batch, edge, time.monotonic(), replicated=True)
        await snapshots.save()
        async with redis.session() as client:
            return sum(len(pb.Page.FromString(p).chunks) for p in await client.lrange(key, 0, -1))

    await snapshots.restore()
    assert [await saved_after(part) for part in (chunks, [], chunks[:30])] == [100, 100, 130]
    restarted = shard_of("m2")
    await Snapshots(redis, restarted, metrics).restore()
    counts = [restarted.table.export(chunk, time.monotonic()).popularity for chunk in chunks]
    assert counts == pytest.approx([2] * 30 + [1] * 70, rel=0.05)
    assert await saved_after(chunks[:30]) == 100
    async with redis.session() as client:
        await client.delete(key)
    assert await saved_after([]) == 100
