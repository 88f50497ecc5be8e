import time

import pytest

from coopcache.config.mapping import MappingSettings
from coopcache.generated import mapping_pb2 as pb
from mapping_server.pages import read_page, write_pages
from mapping_server.shard import Shard
from tests.support.mapping import chunks_of

HOLDER, ASKER = pb.Edge(name="holder", address=7), pb.Edge(name="asker")


def ring(*names, as_of=0):
    return pb.Ring(shards=dict.fromkeys(names, "127.0.0.1:9"), as_of=as_of)


def shard_of(*names, **settings):
    return Shard(names[0], MappingSettings(**settings), ring(*names))


def tell(shard, now=0, **fields):
    sizes = [100] * len(fields.get("stored", ()))
    return shard.apply(pb.Batch(stored_sizes=sizes, **fields), HOLDER, now, replicated=True)


def copies(shard, chunks, now=0):
    return [location.copies for location in shard.locate(chunks, ASKER, False, now)]


def test_listings_stand_until_an_inventory_has_ended():
    shard = shard_of("m1")
    tell(shard, stored=[1, 2, 3])
    tell(shard, inventory_begins=True, stored=[1])
    assert copies(shard, [1, 2, 3]) == [1, 1, 1]
    tell(shard, inventory_ends=True, stored=[2])
    assert copies(shard, [1, 2, 3]) == [1, 1, 0]


def test_any_batch_keeps_an_edge_alive():
    shard = shard_of("m1", edge_timeout=10)
    tell(shard, stored=[1])
    assert shard.pass_time(9) == []
    tell(shard, ping=True)
    assert shard.pass_time(9) == []
    assert shard.pass_time(2) == ["holder"]
    assert copies(shard, [1]) == [0]


def test_under_delay_an_echo_lists_the_edge_on_the_replica_too():
    shard = shard_of("m1", activation="delay", activation_delay=2)
    tell(shard, echoes=[1])
    assert (copies(shard, [1], now=1), copies(shard, [1], now=3)) == ([0], [1])


def test_stray_notices_go_to_both_their_shards_and_no_further():
    shard, chunks = shard_of("m1", "m2", "m3"), chunks_of("/stray", 30)
    strays = [chunk for chunk in chunks if not shard.holds(chunk)]
    passed_on = {name: batch.stored for name, batch in tell(shard, stored=chunks).items()}
    assert passed_on == {"m2": strays, "m3": strays}
    assert len(shard.table) == len(chunks) - len(strays)
    assert tell(shard, stored=chunks, forwarded=True) == {}


def test_an_edge_brings_a_shard_a_newer_ring_but_never_an_older():
    shard, chunks = shard_of("m1", "m2", "m3"), chunks_of("/gained", 30)
    assert tell(shard, ring=ring("m1", "m2", as_of=5), stored=chunks) == {}
    tell(shard, ring=ring("m1", "m2", "m3", as_of=4))
    assert shard.ring.names == {"m1", "m2"}


async def test_saved_entries_age_and_do_not_speak_for_attached_edges():
    old, cold, attached = (shard_of("m1", half_life=60) for _ in range(3))
    tell(old, time.monotonic(), stored=[1], counted=[1], counted_requests=[8])
    [page] = [page async for page in write_pages(old.table, old.holds)]
    attached.streams["holder"] = object()
    for shard in cold, attached:
        assert shard.take_over(read_page(page, elapsed=120), now=0) == 1
        assert shard.table.export(1, now=0).popularity == pytest.approx(2, rel=0.05)
    assert (copies(cold, [1]), copies(attached, [1])) == ([1], [0])
    assert cold.pass_time(11) == ["holder"]
