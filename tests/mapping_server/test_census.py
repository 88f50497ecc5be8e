import time

from coopcache.config.mapping import MappingSettings
from coopcache.generated import mapping_pb2 as pb
from mapping_server.census import Census
from mapping_server.shard import Shard
from tests.support.mapping import chunks_of


async def test_the_shards_counts_add_up_to_the_clusters():
    ring = pb.Ring(shards=dict.fromkeys(("m1", "m2"), "127.0.0.1:9"))
    shards = [Shard(name, MappingSettings(), ring) for name in ring.shards]
    chunks = chunks_of("/film", 400)
    holdings = {"e1": chunks[:300], "e2": chunks[:100], "e3": chunks[:10], "gone": chunks}
    for shard in shards:
        for edge, held in holdings.items():
            for chunk in held:
                shard.table.stored(chunk, 100, edge, 0, time.monotonic())
        shard.table.forget_node("gone")
    first, second = map(Census, shards)
    await first.take()
    await second.take()
    assert first.shared and second.shared
    assert first.shared + second.shared == 200
    assert first.replicated + second.replicated == 100
    assert first.chunks.get(3, 0) + second.chunks.get(3, 0) == 10
