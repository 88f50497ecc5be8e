"""Borrowing, and what a borrower does when its lender lets it down."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, MiB, video
from tests.support.viewer import Viewer, finish
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def pair(origin, tmp_path_factory):
    tables = {"mapping": {"lookup_timeout": "2s"}}
    folder = tmp_path_factory.mktemp("pair")
    with LiveCluster(folder, origin.url, controllers=0, policy="lru", tables=tables) as cluster:
        yield cluster


@pytest.fixture
def lent_by_e1(origin, pair):
    """Puts a title at e1, and returns once e2 is known to be able to borrow what came after it."""
    holder, borrower = Viewer(pair.url("e1")), Viewer(pair.url("e2"))

    def borrows():
        marker = origin.add(b"marker")
        holder.get(marker)
        wait_for(lambda: pair.admin("e1", f"/locate?path={marker.path}")["chunks"])
        return borrower.get(marker).source == "peer"

    def put(title, **fields):
        holder.get(title, **fields)
        wait_for(borrows)
        return title

    return put


def test_a_chunk_is_borrowed_before_any_plan_and_both_buckets_pay(origin, pair, lent_by_e1):
    title = lent_by_e1(origin.add(video(2 * MiB + 5)))
    lent, before = pair.admin("e1")["lent"], pair.admin("e2")

    assert Viewer(pair.url("e2")).get(title).body == title.body
    after = pair.admin("e2")
    assert title.sent == len(title.body)
    assert pair.admin("e1")["lent"] - lent == after["borrowed"] - before["borrowed"] == title.sent
    assert after["served"]["peer"] - before["served"]["peer"] == title.sent


def test_a_stale_copy_is_borrowed_and_only_revalidated(origin, pair, lent_by_e1):
    title = lent_by_e1(origin.add(video(MiB), {"Cache-Control": "no-cache"}))

    assert Viewer(pair.url("e2")).get(title).body == title.body
    assert (len(title.requests), title.sent) == (2, MiB)


def test_a_variant_is_borrowed_by_an_edge_that_has_never_seen_the_object(origin, pair, lent_by_e1):
    borrower, site = Viewer(pair.url("e2")), {"Origin": "https://player.example"}
    earlier, title = (origin.add(video(KiB), {"Vary": "Origin"}, name="1.m4s") for _ in range(2))
    borrower.get(earlier, **site)

    assert borrower.get(lent_by_e1(title, **site), **site).source == "peer"


def test_bytes_damaged_at_a_running_lender_never_reach_the_viewer(origin, pair, lent_by_e1):
    title = lent_by_e1(origin.add(video(MiB, "rotting")))
    (path,) = [
        p for p in pair.folder.glob("e1/chunks/*/*") if p.read_bytes().startswith(title.body)
    ]
    with path.open("r+b") as file:
        file.seek(600 * KiB)
        file.write(b"rot")

    assert Viewer(pair.url("e2")).get(title).body == title.body
    assert title.requests[-1].headers["Range"] == f"bytes={512 * KiB}-{MiB - 1}"


def test_a_frozen_holder_costs_one_deadline_and_is_then_skipped(origin, pair, lent_by_e1):
    titles = [lent_by_e1(origin.add(video(MiB, seed))) for seed in range(3)]
    borrower = Viewer(pair.url("e2"))

    def failures():
        return pair.metrics("e2")("coopcache_edge_borrows_total", outcome="failed")

    before = failures()

    pair.freeze("e1")
    try:
        assert [borrower.get(title).body for title in titles] == [title.body for title in titles]
        assert failures() - before == 1
    finally:
        pair.thaw("e1")
    assert borrower.get(lent_by_e1(origin.add(b"after"))).source == "peer"


def test_two_edges_that_each_expect_the_chunk_from_the_other_both_finish(origin, tmp_path):
    titles = [origin.add(video(KiB, seed)) for seed in range(20)]
    # Under activation by delay a lookup lists its asker, and these edges keep nothing.
    tables = {"mapping": {"activation": "delay", "activation_delay": 0}}
    with LiveCluster(
        tmp_path, origin.url, controllers=0, edge={"capacity": 1}, tables=tables
    ) as cluster:
        viewers = [Viewer(cluster.url(name)) for name in ("e1", "e2")]
        with ThreadPoolExecutor(2) as pool:
            for title in titles * 2:
                replies = pool.map(lambda viewer, title=title: viewer.get(title).body, viewers)
                assert list(replies) == [title.body] * 2
        for name in ("e1", "e2"):
            assert cluster.metrics(name)("coopcache_edge_borrows_total", outcome="absent") > 0


def test_a_parent_that_cuts_off_a_slow_reply_is_not_taken_for_down(origin, tmp_path):
    title = origin.add(video(24 * MiB), {"ETag": None})
    edges = [{"name": "parent"}, {"name": "child", "parent": "parent"}]
    tables = {"limits": {"send_timeout": "1s", "peer_timeout": "5s"}}
    with LiveCluster(
        tmp_path, origin.url, edges=edges, controllers=0, mapping_servers=0, tables=tables
    ) as cluster:
        response, pieces = Viewer(cluster.url("child")).begin(title).getresponse(), []
        # Often enough for the child, which then takes a chunk too seldom for the parent.
        for _ in range(64):
            pieces.append(response.read(32 * KiB))
            time.sleep(0.06)

        assert title.body.startswith(b"".join(pieces) + finish(response).body)
        assert "skipping parent" not in cluster.log("child")
