"""Three real shards: losing one, and gaining a fourth. `pytest -s` prints the figures."""

import asyncio
from asyncio import to_thread
from collections import Counter

import pytest

from coopcache.config import load_cluster
from coopcache.generated import mapping_pb2 as pb
from coopcache.model.locations import Digest
from coopcache.ring import Ring
from testbed.cluster_file import to_toml
from testbed.ports import free_ports
from tests.support.mapping import attached, chunks_of, edge, listed, resolve, shards
from tests.support.waiting import eventually

THREE = ["m1", "m2", "m3"]
CHUNKS = chunks_of("/film", 2000)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    settings = {"lease": "3s", "lookup_timeout": "2s", "half_life": "1000h"}
    with shards(tmp_path_factory.mktemp("ring"), 3, settings) as cluster:
        yield cluster


@pytest.fixture
async def asker(live):
    async with edge(live.cluster, "asker") as client, edge(live.cluster, "holder", CHUNKS):
        await eventually(lambda: list(client.shards) == THREE)
        await replicated(live, THREE)
        yield client


async def holdings(live, name, chunks=CHUNKS):
    """The chunks that a shard can answer for from its own table."""
    answer = await resolve(live, name, lookups=chunks, forwarded=True)
    return {chunk for chunk, copies in zip(chunks, answer.copies, strict=True) if copies}


async def replicated(live, names):
    """Waits until each entry is on its owner and its successor, and nowhere else."""
    ring = Ring(names)
    wanted = {name: {chunk for chunk in CHUNKS if name in ring.shards(chunk)} for name in names}

    async def settled():
        return {name: await holdings(live, name) for name in names} == wanted

    await eventually(settled, what="two copies of every entry")


async def share_found(asker):
    locations = await asyncio.gather(*map(asker.locate, CHUNKS))
    return sum(bool(one and one.holders == ("holder",)) for one in locations) / len(CHUNKS)


async def owners(live, asker, names):
    """How many lookups each shard answers."""

    def answered():
        return Counter({name: sum(live.admin(name)["lookups"].values()) for name in names})

    before = answered()
    assert await share_found(asker) == 1
    return answered() - before


async def test_a_shard_forwards_the_keys_that_it_does_not_hold(live, asker):
    chunks = chunks_of("/stray", 60)
    lost = {"edge": pb.Edge(name="lost")}
    before = live.admin("m1")["forwarded"]
    await resolve(live, "m1", **lost, stored=chunks, stored_sizes=[1] * 60)
    await listed(asker, chunks, "lost")
    assert 0 < len(await holdings(live, "m1", chunks)) < 60
    assert (await resolve(live, "m1", lookups=chunks)).holders == ["lost"] * 60
    assert live.admin("m1")["forwarded"] > before
    await resolve(live, "m1", **lost, dropped=chunks)
    await listed(asker, chunks)


async def test_a_frozen_shard_is_skipped_until_it_thaws(live, asker):
    live.freeze("m2")
    try:
        found = await share_found(asker)
        assert not asker.shards.get("m2")
    finally:
        live.thaw("m2")
    print(f"\nfound with one of three frozen: {found:.1%}")
    assert found >= 0.95
    await eventually(lambda: asker.shards.get("m2"))
    await replicated(live, THREE)


async def test_a_killed_shard_is_covered_then_replaced_and_comes_back_warm(live, asker):
    popular = chunks_of("/popular", 100)
    await asker.exchange(Digest(dict.fromkeys(popular, 4)))
    await asyncio.gather(*map(asker.locate, popular))

    async def counted_five(name):
        own = [chunk for chunk in popular if name in Ring(THREE).shards(chunk)]
        answer = await resolve(live, name, lookups=own, forwarded=True)
        return answer.popularity[:] == pytest.approx([5] * len(own), rel=0.01)

    for name in THREE:
        await eventually(lambda name=name: counted_five(name))
    await to_thread(live.kill, "m3")
    found = await share_found(asker)
    print(f"\nfound with one of three killed: {found:.1%}")
    assert found >= 0.95
    await eventually(lambda: list(asker.shards) == ["m1", "m2"], what="the lease to lapse")
    await replicated(live, ["m1", "m2"])
    await to_thread(live.start, "m3")
    await eventually(lambda: counted_five("m3"))


async def test_a_fourth_shard_that_is_in_nobody_elses_file_takes_a_quarter(live, asker):
    await attached(asker)
    before = await owners(live, asker, THREE)
    ports = [f"127.0.0.1:{port}" for port in free_ports(2)]
    with live.file.open("a") as file:
        file.write(
            to_toml({"mapping_server": [{"name": "m4", "rpc": ports[0], "admin": ports[1]}]})
        )
    live.cluster = load_cluster(live.file)
    await to_thread(live.start, "m4")
    try:
        await eventually(lambda: asker.shards.get("m4"))
        await replicated(live, [*THREE, "m4"])
        after = await owners(live, asker, [*THREE, "m4"])
        moved = after["m4"] / len(CHUNKS)
        print(f"\nowned by three: {dict(before)}; by four: {dict(after)}; moved: {moved:.1%}")
        assert 0.2 < moved < 0.3
        assert all(after[name] < before[name] for name in THREE)
        # It was told of its own range alone, as owner and as successor.
        told = live.metrics("m4")("coopcache_mapping_notices_total", kind="stored")
        assert told <= len(await holdings(live, "m4"))
        assert live.metrics("m4")("coopcache_mapping_recovered_entries_total", source="shard") > 0

        await to_thread(live.kill, "redis")
        await eventually(lambda: not live.admin("m1")["redis"])
        assert await share_found(asker) == 1
        assert list(live.admin("m1")["ring"]) == [*THREE, "m4"]
        await to_thread(live.start, "redis")
    finally:
        await to_thread(live.stop, "m4")
        live.file.write_text(live.file.read_text().rpartition("[[mapping_server]]")[0])
        live.cluster = load_cluster(live.file)
