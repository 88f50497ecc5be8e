"""One real shard, and real clients."""

import asyncio
import math
from asyncio import to_thread

import grpc
import pytest
import trustme

from coopcache.config import ClusterSettings
from coopcache.generated import mapping_pb2 as pb
from coopcache.generated.mapping_pb2_grpc import MappingStub
from coopcache.model.locations import Digest
from coopcache.model.topology import parse_address
from coopcache.process.trust import Trust
from coopcache.redis.client import SharedRedis
from coopcache.rpc import transport
from tests.support.mapping import (
    ORIGIN,
    chunks_of,
    client_for,
    edge,
    listed,
    resolve,
    running,
    shards,
)
from tests.support.waiting import eventually

SECRET = "a-cluster-secret"


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    settings = {"edge_timeout": "2s", "save_interval": "1h"}
    with shards(tmp_path_factory.mktemp("shard"), 1, settings, secret=SECRET) as cluster:
        yield cluster


async def test_holders_come_nearest_first_until_they_drop_the_chunk(live):
    [chunk] = chunks_of("/near", 1)
    async with (
        edge(live.cluster, "asker", address="1.1.1.1") as asker,
        edge(live.cluster, "near", address="1.1.1.2") as near,
        edge(live.cluster, "far", address="2.1.1.1") as far,
    ):
        assert (await asker.locate(chunk)).holders == ()
        near.stored(chunk, 4096)
        await listed(asker, [chunk], "near")
        far.stored(chunk, 4096)
        await listed(asker, [chunk], "near", "far")
        location = await asker.locate(chunk)
        assert (location.copies, location.size) == (2, 4096)
        assert location.popularity == pytest.approx(2, rel=0.05)
        assert (await near.locate(chunk)).elders == 0
        near.dropped(chunk)
        await listed(asker, [chunk], "far")


async def test_concurrent_lookups_each_get_their_own_answer(live):
    chunks = chunks_of("/many", 1500)
    async with edge(live.cluster, "sized") as holder, edge(live.cluster, "asker") as asker:
        for size, chunk in enumerate(chunks, 1):
            holder.stored(chunk, size)
        await listed(asker, chunks, "sized")
        abandoned = asyncio.ensure_future(asker.locate(chunks[0]))
        lookups = asyncio.gather(*map(asker.locate, chunks))
        await asyncio.sleep(0)
        abandoned.cancel()
        assert [location.size for location in await lookups] == list(range(1, 1501))


async def test_a_digest_is_counted_before_its_doubts_are_answered(live):
    chunks = chunks_of("/digest", 3000)
    async with edge(live.cluster, "asker") as asker:
        found = await asker.exchange(Digest(dict.fromkeys(chunks, 7), chunks[::-1], half_life=1e9))
    assert [found[chunk].popularity for chunk in chunks] == pytest.approx([7] * 3000)
    assert found[chunks[0]].recent == pytest.approx((7, 7))


async def test_a_silent_edge_expires_and_is_listed_again_when_it_returns(live):
    chunks = chunks_of("/silent", 20)
    async with edge(live.cluster, "asker") as asker:
        async with edge(live.cluster, "silent", chunks):
            await listed(asker, chunks, "silent")
        await listed(asker, chunks)
        async with edge(live.cluster, "silent", chunks):
            await listed(asker, chunks, "silent")


async def test_an_edge_that_restarts_with_less_loses_the_other_listings(live):
    chunks = chunks_of("/less", 20)
    async with edge(live.cluster, "asker") as asker:
        async with edge(live.cluster, "less", chunks):
            await listed(asker, chunks, "less")
        async with edge(live.cluster, "less", chunks[:5]):
            await listed(asker, chunks[5:])
            await listed(asker, chunks[:5], "less")


async def test_a_reply_names_the_origin_and_is_counted(live):
    before = live.admin("m1")["lookups"]
    known, unknown = chunks_of("/tool", 2)
    await resolve(live, "m1", edge=pb.Edge(name="tool"), stored=[known], stored_sizes=[1])
    answer = await resolve(live, "m1", lookups=[known, unknown, unknown])
    assert (answer.holders, answer.origins) == (["tool"], [pb.Origin(prefix="/", url=ORIGIN)])
    status, metrics = live.admin("m1"), live.metrics("m1")
    assert status["lookups"] == {"found": before["found"] + 1, "unlisted": before["unlisted"] + 2}
    assert status["entries"] == metrics("coopcache_mapping_entries") > 0
    assert status["ring_share"] == metrics("coopcache_mapping_ring_share_ratio") == 1
    assert metrics("coopcache_mapping_control_bytes_total", direction="sent") >= answer.ByteSize()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"edge": {"name": "e"}, "stored": [1]}, "stored and stored_sizes"),
        ({"counted": [1]}, "counted and counted_requests"),
        ({"half_life": math.nan}, "half_life"),
        ({"half_life": -1}, "half_life"),
        ({"dropped": [1]}, "name of an edge"),
        ({"ring": {"as_of": 2**63}}, "no shards"),
        ({"ring": {"shards": {"m9": "nowhere"}}}, "HOST:PORT"),
    ],
)
async def test_a_malformed_batch_is_refused_with_its_cause(live, fields, cause):
    with pytest.raises(grpc.aio.AioRpcError) as refusal:
        await resolve(live, "m1", **fields)
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert cause in refusal.value.details()


async def test_every_call_needs_the_secret(live, caplog):
    stranger = Trust(ClusterSettings())
    async with transport.channel(live.node("m1").rpc, stranger) as channel:
        stub = MappingStub(channel)
        for call in stub.Resolve(pb.Batch()), stub.HandOver(pb.Range()), stub.Attach():
            assert await call.code() == grpc.StatusCode.UNAUTHENTICATED
    async with running(client_for(live.cluster, "stranger", trust=stranger)) as client:
        await eventually(lambda: "send the cluster secret" in caplog.text)
        assert await client.locate(1) is None


async def test_a_lone_shard_restarts_warm_from_redis_past_a_damaged_page(live):
    chunks = chunks_of("/warm", 50)
    counts = {"counted": chunks, "counted_requests": [9] * 50, "half_life": 1e9}
    async with edge(live.cluster, "asker") as asker, edge(live.cluster, "gone", chunks):
        await resolve(live, "m1", **counts)
        await listed(asker, chunks, "gone")
        assert await to_thread(live.stop, "m1") == [0]
        await eventually(lambda: not asker.connected)
        assert await asker.locate(chunks[0]) is None
    redis = SharedRedis(live.cluster.settings)
    async with redis.session() as client:
        await client.lpush(redis.key("{mapping-m1}", "entries"), b"\xff\xff")
    await redis.close()
    await to_thread(live.start, "m1")
    answer = await resolve(live, "m1", lookups=chunks)
    assert answer.holders == ["gone"] * 50
    assert answer.popularity[:] == pytest.approx([9] * 50, rel=0.05)
    assert "damaged page" in live.log("m1")


async def test_without_redis_edges_refill_a_restarted_shard(live):
    chunks = chunks_of("/refill", 3000)
    async with edge(live.cluster, "asker") as asker, edge(live.cluster, "holder", chunks):
        await listed(asker, chunks, "holder")
        await to_thread(live.kill, "redis", "m1")
        await to_thread(live.start, "m1")
        await listed(asker, chunks, "holder")
        assert live.admin("m1")["redis"] is False
    await to_thread(live.start, "redis")
    await eventually(lambda: live.admin("m1")["redis"])


async def test_privacy_replies_name_no_node_here_under_mutual_tls(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own")
    tls = {"ca": "ca.pem", "cert": "own", "key": "own"}
    chunks = chunks_of("/private", 1)
    with shards(tmp_path, 1, {"privacy": True}, tls=tls) as live:
        async with (
            edge(live.cluster, "asker") as asker,
            edge(live.cluster, "discreet", chunks, address="1.2.3.4"),
        ):

            async def found():
                location = await asker.locate(chunks[0])
                return location.copies and location

            location = await eventually(found)
            assert (location.holders, location.domains) == ((), (parse_address("1.2.3.0"),))
            answer = await resolve(live, "m1", lookups=chunks)
            assert answer.copies == [1]
            assert b"discreet" not in answer.SerializeToString()


async def test_a_cluster_with_no_shards_has_no_answers(live):
    bare = live.cluster.model_copy(update={"mapping_servers": ()})
    async with running(client_for(bare, "alone", [1])) as client:
        await asyncio.sleep(0)
        client.stored(2, 100)
        assert await client.locate(1) is None
        assert await client.exchange(Digest({1: 1}, [1])) == {}
