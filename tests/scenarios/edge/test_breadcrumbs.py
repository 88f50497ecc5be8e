"""Trails through routers, with no controller."""

import pytest

from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import MiB, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

ROUTER = {"capacity": 0, "iccb_up": 0, "iccb_down": 0}
PATIENT = {"limits": {"peer_timeout": "5s"}}


@pytest.fixture(scope="module")
def tree(origin, tmp_path_factory):
    edges = [
        {"name": "top", **ROUTER},
        {"name": "router", "parent": "top", **ROUTER},
        {"name": "a", "parent": "router"},
        {"name": "b", "parent": "router"},
        {"name": "cousin", "parent": "top"},
        {"name": "poor", "parent": "router", "iccb_down": 0, "iccb_up": 0},
    ]
    folder = tmp_path_factory.mktemp("tree")
    with LiveCluster(
        folder, origin.url, edges=edges, controllers=0, mapping_servers=0, tables=PATIENT
    ) as cluster:
        yield cluster


def watch(cluster, name, title):
    got = Viewer(cluster.url(name)).get(title)
    assert got.body == title.body
    wait_for(lambda: cluster.admin(name, f"/locate?path={title.path}")["chunks"])
    return got


def queries(cluster, name, outcome):
    return cluster.metrics(name)("coopcache_edge_breadcrumb_queries_total", outcome=outcome)


@pytest.mark.parametrize("second", ["b", "cousin"])
def test_leaves_under_routers_fetch_once_and_spend_iccb(origin, tree, second):
    title = origin.add(video(2 * MiB + 5))
    lent, borrowed = tree.admin("a")["lent"], tree.admin(second)["borrowed"]

    assert [watch(tree, name, title).source for name in ("a", second)] == ["origin", "peer"]
    assert title.sent == len(title.body)
    assert tree.admin("a")["lent"] - lent == tree.admin(second)["borrowed"] - borrowed == title.sent


def test_a_stale_trail_is_erased_and_costs_one_detour(origin, tree):
    title = origin.add(video(1000))
    watch(tree, "a", title)
    tree.admin("a", "/purge", {"path": title.path})
    before = [queries(tree, name, "dead-end") for name in ("top", "router")]

    assert [watch(tree, name, title).source for name in ("cousin", "b")] == ["origin", "peer"]
    assert [queries(tree, name, "dead-end") - 1 for name in ("top", "router")] == before


def test_without_tokens_nothing_is_diverted(origin, tree):
    for first, second in (("a", "poor"), ("poor", "a")):
        title = origin.add(video(1000))
        assert [watch(tree, name, title).source for name in (first, second)] == ["origin"] * 2


def test_an_origin_that_ignores_range_is_read_once_through_routers(origin, tree):
    title = origin.add(video(4 * MiB), ranges=False)
    watch(tree, "a", title)
    assert len(title.requests) == 1


def test_privacy_mode_finds_a_copy_from_the_entrance_of_its_domain(origin, tmp_path):
    edges = [
        {"name": "entrance", **ROUTER},
        {"name": "inside", "parent": "entrance"},
        {"name": "outside"},
    ]
    tables = PATIENT | {"mapping": {"privacy": True, "lookup_timeout": "2s"}}
    with LiveCluster(tmp_path, origin.url, edges=edges, controllers=0, tables=tables) as cluster:

        def found():
            title = origin.add(video(1000))
            watch(cluster, "inside", title)
            return watch(cluster, "outside", title).source == "peer"

        wait_for(found)
        assert queries(cluster, "entrance", "hit") == 1
        assert list(cluster.admin("outside")["borrowed_from"]) == ["entrance"]
