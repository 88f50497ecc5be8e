"""Four small edges that follow a plan do nearly as well as one cache of their joint size."""

import numpy as np
import pytest

from testbed.load import replay
from testbed.origin.process import running_origin
from testbed.workloads import Workload, generate, true_popularity
from tests.support.cluster import LiveCluster

CHUNK, SLOTS, EDGES = 64 * 1024, 50, 4
ROUND, ROUNDS_JUDGED = 500, 3
DEMAND = Workload(requests=15_000, sites=EDGES, objects=1000, zipf=0.8, shift=10, size=CHUNK)


@pytest.mark.parametrize("policy", ["pa", "local-greedy"])
def test_the_cluster_settles_at_nine_tenths_of_the_ideal(tmp_path, policy):
    requests = generate(DEMAND)
    best = np.argsort(true_popularity(DEMAND)[0])[-EDGES * SLOTS :]
    settings = {
        "policy": policy,
        "chunk_size": CHUNK,
        "plan_interval": "500ms",
        "edge": {"capacity": SLOTS * (CHUNK + 1000)},
        # With no mapping server, every borrowed chunk is one that the plan arranged.
        "mapping_servers": 0,
        "tables": {"limits": {"peer_timeout": "20s"}},
    }
    with (
        running_origin() as origin,
        LiveCluster(tmp_path, origin.url, edges=EDGES, **settings) as it,
    ):
        hits, ideal = [], []
        for first in range(0, len(requests), ROUND):
            part, before = requests.part(first, first + ROUND), origin.stats().body_bytes
            tally = replay(part, [it.url(site) for site in part.site_names], None, concurrency=16)
            assert tally.examples == {}
            hits.append(ROUND - (origin.stats().body_bytes - before) / CHUNK)
            ideal.append(np.isin(part.object, best).sum())
            share = sum(hits[-ROUNDS_JUDGED:]) / sum(ideal[-ROUNDS_JUDGED:])
            if share >= 0.9:
                break
        assert [it.admin(site)["stored_chunks"] for site in requests.site_names] == [SLOTS] * EDGES
    print(f"{share:.1%} of the ideal after {first + ROUND} requests")
    assert share >= 0.9
