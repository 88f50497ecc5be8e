"""Viewers want far more from a peer than ICCB allows."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest

from testbed.load import replay
from testbed.origin.process import running_origin
from testbed.requests import Requests
from tests.support.cluster import LiveCluster

CHUNK = 64 * 1024
RATE, BURST = 8 * CHUNK, 6 * CHUNK
TITLES, SECONDS = 160, 4
THIN = {"iccb_burst": BURST}
EDGES = {
    "ample": {},
    "thin-up": THIN | {"iccb_up": f"{RATE}B/s", "iccb_down": "1B/s"},
    "thin-down": THIN | {"iccb_down": f"{RATE}B/s"},
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    edges = [{"name": name, **keys} for name, keys in EDGES.items()]
    patient = {"peer_timeout": "20s", "borrow_delay": "20s"}
    tables = {"limits": patient, "mapping": {"lookup_timeout": "20s"}}
    settings = {"controllers": 0, "policy": "lru", "chunk_size": CHUNK, "tables": tables}
    folder = tmp_path_factory.mktemp("cluster")
    with running_origin() as origin, LiveCluster(folder, origin.url, edges=edges, **settings) as it:
        yield it


def watch_each_once(cluster, edge, series, count=TITLES, speed=1.0):
    rows, sizes = np.arange(count), np.full(count, CHUNK)
    names = [f"{series}-{row}" for row in rows]
    requests = Requests(rows * SECONDS / TITLES, 0 * rows, rows, sizes, [edge], names, sizes)
    tally = replay(requests, [cluster.url(edge)], speed, concurrency=4)
    assert (tally.body_bytes, tally.examples) == (count * CHUNK, {})
    return tally


@pytest.mark.parametrize(("lender", "borrower"), [("thin-up", "ample"), ("ample", "thin-down")])
def test_lending_stays_within_the_limit_in_every_window_and_uses_most_of_it(
    cluster, lender, borrower
):
    watch_each_once(cluster, lender, series=lender, speed=None)

    def reading():
        return time.monotonic(), cluster.admin(lender)["lent"], time.monotonic()

    readings = [reading()]
    with ThreadPoolExecutor() as pool:
        viewers = pool.submit(watch_each_once, cluster, borrower, series=lender)
        while not viewers.done():
            wait([viewers], timeout=0.1)
            readings.append(reading())

    for (start, before, _), (_, after, end) in itertools.combinations(readings, 2):
        assert after - before <= RATE * (end - start) + BURST
    (start, before, _), (_, after, end) = readings[0], readings[-1]
    used = (after - before) / (RATE * (end - start) + BURST)
    print(f"{used:.1%} used; slowest reply {viewers.result().complete.quantile(1):.3f} s")
    assert used >= 0.7
    assert viewers.result().bytes_by_source == {
        "peer": after - before,
        "origin": TITLES * CHUNK - (after - before),
    }


def test_no_viewer_waits_for_tokens(cluster):
    """At one byte a second, a viewer that queued for a chunk's tokens would wait 18 hours."""
    watch_each_once(cluster, "ample", "trickle", count=20, speed=None)
    tally = watch_each_once(cluster, "thin-up", "trickle", count=20, speed=None)
    assert 0 < tally.bytes_by_source["peer"] <= BURST
    assert tally.bytes_by_source["origin"] >= 20 * CHUNK - BURST
    assert cluster.metrics("thin-up")("coopcache_edge_iccb_refusals_total", direction="down") > 0
