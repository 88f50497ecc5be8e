from functools import cache
from itertools import combinations
from random import Random

import pytest

from edge_node.cooperation.policies.base import Arrival
from testbed.simulator.caches.belady import Belady
from testbed.simulator.caches.s3fifo import S3Fifo
from testbed.simulator.caches.tinylfu import WindowTinyLfu
from testbed.workloads import Workload, generate


def hits(kind, capacity, chunks, size=lambda chunk: 1):
    """Whether each request hits. The cache's accounts are checked on the way."""
    policy = Belady(capacity, chunks) if kind is Belady else kind(capacity)
    held, used, outcomes = set(), 0, []
    for chunk in chunks:
        if kind is Belady:
            policy.step()
        outcomes.append(chunk in held)
        if chunk in held:
            policy.hit(chunk, 0.0)
        elif (evicted := policy.admit(chunk, size(chunk), Arrival(), 0.0)) is not None:
            for victim in evicted:
                held.remove(victim)
            held.add(chunk)
            used += size(chunk) - sum(map(size, evicted))
        assert policy.used == used <= capacity
    return outcomes


@pytest.mark.parametrize("kind", [S3Fifo, WindowTinyLfu, Belady])
@pytest.mark.parametrize("capacity", [0, 7, 40, 300])
def test_chunks_of_any_size_are_accounted_for(kind, capacity):
    random = Random(capacity)
    chunks = [int(random.paretovariate(0.4)) % 200 for _ in range(1500)]
    assert any(hits(kind, capacity, chunks, lambda chunk: 1 + chunk * 7 % 13)) == (capacity > 0)


@pytest.mark.parametrize("kind", [S3Fifo, WindowTinyLfu])
def test_a_scan_does_not_flush_the_favourites(kind):
    favourites = list(range(10))
    assert all(hits(kind, 20, favourites * 4 + list(range(100, 200)) + favourites)[-10:])


@pytest.mark.parametrize("seed", range(10))
def test_belady_matches_an_exhaustive_search(seed):
    chunks = Random(seed).choices(range(6), k=25)

    @cache
    def most(at, held):
        if at == len(chunks):
            return 0
        pool = sorted({*held, chunks[at]})
        choices = combinations(pool, min(len(pool), 3))
        return (chunks[at] in held) + max(most(at + 1, kept) for kept in choices)

    assert sum(hits(Belady, 3, chunks)) == most(0, ())


@pytest.mark.long
@pytest.mark.parametrize("demand", ["steady", "aging", "video"])
@pytest.mark.parametrize("slots", [200, 1000])
@pytest.mark.parametrize(
    ("kind", "name", "points"), [(S3Fifo, "S3FIFO", 0), (WindowTinyLfu, "WTinyLFU", 4)]
)
def test_hit_ratios_agree_with_libcachesim(kind, name, points, slots, demand):
    """Its W-TinyLFU has a sketch, and counts other events. Ours must be no weaker a rival."""
    libcachesim = pytest.importorskip("libcachesim", reason="needs `pip install libcachesim`")
    chunks = (generate(Workload(demand, 40_000, objects=5000, shift=12.5)).object + 1).tolist()
    reference = getattr(libcachesim, name)(slots, hashpower=16)
    theirs = sum(reference.get(libcachesim.Request(obj_size=1, obj_id=chunk)) for chunk in chunks)
    ours = sum(hits(kind, slots, chunks))
    assert theirs <= ours <= theirs + points * len(chunks) / 100
