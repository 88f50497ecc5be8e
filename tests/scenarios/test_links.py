"""Real daemons over distant, thin and changing links. Judged by counts, never by times."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed.links.link import MBIT, Link, LinkSet
from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, MiB, ScriptedOrigin, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

NEAR = LinkSet(Link(0.02, 400 * MBIT), Link(0.004, 400 * MBIT), Link(0.004), Link(0.002))
FLAT = ("e1", "e2", "e3")


@pytest.fixture(scope="module")
def origin():
    with ScriptedOrigin() as server:
        yield server


@pytest.fixture(scope="module")
def running(origin, tmp_path_factory):
    edges = [*({"name": name} for name in FLAT), {"name": "child", "parent": "e3"}]
    edges[-1] |= {"iccb_up": 0, "iccb_down": 0}
    settings = {"edge": {"capacity": "256MiB"}, "controllers": 0, "policy": "lru"}
    tables = {"limits": {"borrow_delay": "2s"}}
    folder = tmp_path_factory.mktemp("links")
    with LiveCluster(folder, origin.url, NEAR, edges=edges, tables=tables, **settings) as cluster:
        yield cluster
        assert not any("Traceback" in cluster.log(edge["name"]) for edge in edges)


@pytest.fixture
def cluster(running):
    running.network.equip((*FLAT, "child"), NEAR)
    return running


def at(cluster, name):
    return Viewer(cluster.url(name))


def counter(cluster, name, metric, **labels):
    """Gives a function that says how far the metric has since risen."""

    def read():
        return cluster.metrics(name)(f"coopcache_edge_{metric}_total", **labels)

    before = read()
    return lambda: read() - before


def lendable(origin, cluster, *titles):
    """Puts titles at e1, and returns once e2 can borrow what came after them."""

    def borrows():
        marker = origin.add(b"marker", name="marker.txt")
        at(cluster, "e1").get(marker)
        wait_for(lambda: cluster.admin("e1", f"/locate?path={marker.path}")["chunks"])
        return at(cluster, "e2").get(marker).source == "peer"

    for title in titles:
        at(cluster, "e1").get(title)
    wait_for(borrows)


@pytest.mark.parametrize("name", ["e1", "child"])
def test_a_cold_object_costs_one_request_and_a_gap_one_more(origin, cluster, name):
    whole, gapped = origin.add(video(12 * MiB)), origin.add(video(12 * MiB))
    assert at(cluster, name).get(whole).body == whole.body
    at(cluster, name).get(gapped, Range=f"bytes={5 * MiB}-{5 * MiB}")
    assert at(cluster, name).get(gapped).body == gapped.body
    assert (len(whole.requests), len(gapped.requests), gapped.sent) == (1, 3, 12 * MiB)


def test_fetching_stops_soon_after_the_viewer_leaves(origin, cluster):
    cluster.network.set("e1/origin", Link(0.05, 100 * MBIT))
    title = origin.add(bytes(64 * MiB))
    fetched = counter(cluster, "e1", "fetched_bytes", source="origin")
    connection = at(cluster, "e1").begin(title)
    with connection.getresponse() as response:
        response.read(MiB)
    connection.close()
    # By the end of this one, on the same link, as much again would have come.
    at(cluster, "e1").get(origin.add(bytes(12 * MiB)))
    assert fetched() - 12 * MiB <= 8 * MiB


def test_a_run_is_borrowed_in_one_request_behind_a_distant_mapping_server(origin, cluster):
    cluster.network.set("e2/control", Link(0.3))
    at(cluster, "e2").get(origin.add(video(4 * MiB), name="first.run"))
    lendable(origin, cluster, title := origin.add(video(4 * MiB), name="second.run"))
    loans = counter(cluster, "e2", "borrows", outcome="hit")
    assert at(cluster, "e2").get(title).body == title.body
    assert (title.sent, loans()) == (4 * MiB, 1)


def test_a_parent_far_beyond_the_peer_timeout_is_used(origin, cluster):
    cluster.network.set("child/parent", Link(0.62))
    titles = iter([origin.add(video(100 * KiB, seed)) for seed in range(200)])

    def from_the_parent():
        at(cluster, "e3").get(title := next(titles))
        return at(cluster, "child").get(title).source == "parent"

    wait_for(from_the_parent)
    assert from_the_parent()


def test_loans_follow_a_link_that_slows_and_recovers(origin, cluster):
    titles = [origin.add(video(2 * MiB, seed), name="clip.slow") for seed in range(12)]
    lendable(origin, cluster, *titles)
    taken_over = counter(cluster, "e2", "borrows", outcome="behind")
    too_slow = counter(cluster, "e2", "not_borrowed_bytes", reason="too-slow")

    def borrowed():
        title, count = titles.pop(), counter(cluster, "e2", "served_bytes", source="peer")
        assert at(cluster, "e2").get(title).body == title.body
        # Upstream brings the rest, from the byte reached.
        assert title.sent + count() == 2 * len(title.body)
        return count()

    assert borrowed() == 2 * MiB
    cluster.network.set("e2/peer", Link(0.004, 2 * MBIT))
    assert 0 < borrowed() < MiB and taken_over() >= 1
    assert 0 < borrowed() < MiB
    wait_for(lambda: too_slow() > 2 * MiB)
    cluster.network.set("e2/peer", NEAR.peer)
    assert any(borrowed() == 2 * MiB for _ in range(len(titles)))


@pytest.mark.parametrize("chunked", [False, True])
def test_edges_that_miss_together_fetch_one_copy(origin, cluster, chunked):
    def live(_, answer):
        if chunked:
            answer.chunked()

    headers = {"ETag": None} if chunked else {}
    for name in FLAT:
        cluster.network.set(f"{name}/origin", Link(0.2, 400 * MBIT))
    for seed in range(2):
        body = video(3 * MiB // 2, seed)
        title = origin.add(body, headers, name=f"live.{chunked}", ranges=not chunked, tweak=live)
        with ThreadPoolExecutor(3) as pool:
            replies = [pool.submit(at(cluster, name).get, title) for name in FLAT]
        assert [reply.result().body for reply in replies] == [body] * 3
        assert title.sent == len(body)


def test_a_growing_object_that_outgrows_its_loan_is_finished_from_upstream(origin, cluster):
    for name in FLAT:
        cluster.network.set(f"{name}/origin", Link(0.2, 400 * MBIT))
    body = video(5 * MiB)
    title = origin.add(
        body, {"ETag": None}, name="a.long", ranges=False, tweak=lambda _, answer: answer.chunked()
    )
    with ThreadPoolExecutor(3) as pool:
        replies = [pool.submit(at(cluster, name).get, title) for name in FLAT]
    assert [reply.result().body == body for reply in replies] == [True] * 3
