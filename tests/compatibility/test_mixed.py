"""Daemons and commands of the release work with those of this tree, whichever asks."""

import json

import pytest

from testbed.links.link import Link, LinkSet
from tests.support.release import MixedCluster, run_release
from tests.support.scripted_origin import KiB, ScriptedOrigin, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

pytestmark = pytest.mark.long
CHUNK = 64 * KiB
ALONE = {"iccb_up": 0, "iccb_down": 0}
EDGES = [
    {"name": "old"},
    {"name": "new"},
    {"name": "old-child", "parent": "new", **ALONE},
    {"name": "new-child", "parent": "old", **ALONE},
]
CROSSINGS = [("old", "new"), ("new", "old")]


@pytest.fixture(scope="module")
def origin():
    with ScriptedOrigin() as server:
        yield server


@pytest.fixture(scope="module")
def live(origin, tmp_path_factory):
    """c1 and m1 are the release's; c2 and m2 are this tree's."""
    link = Link(0.04)
    with MixedCluster(
        tmp_path_factory.mktemp("mixed"),
        origin.url,
        old=("c1", "m1", "old", "old-child"),
        links=LinkSet(peer=link, parent=link),
        edges=EDGES,
        controllers=2,
        mapping_servers=2,
        policy="lru",
        chunk_size=CHUNK,
        plan_interval="1s",
        secret="only-for-this-test",
        tables={"limits": {"peer_timeout": "5s"}, "mapping": {"lookup_timeout": "2s"}},
    ) as cluster:
        wait_for(lambda: all(cluster.admin(shard)["edges"] == 4 for shard in ("m1", "m2")))
        yield cluster
        assert not [name for name in cluster.running if "Traceback" in cluster.log(name)]


def chunks(live, edge, title):
    return live.admin(edge, f"/locate?path={title.path}")["chunks"]


def stored_at(live, origin, edge):
    """A new title of six chunks, which both shards list at that edge."""

    def notices():
        metrics = map(live.metrics, ("m1", "m2"))
        return min(each("coopcache_mapping_notices_total", kind="stored") for each in metrics)

    title, before = origin.add(video(5 * CHUNK + 7)), notices()
    assert Viewer(live.url(edge)).get(title).body == title.body
    wait_for(lambda: len(chunks(live, edge, title)) == 6 and notices() >= before + 6)
    return title


@pytest.mark.parametrize(("lender", "borrower"), CROSSINGS)
def test_each_borrows_from_the_other(live, origin, lender, borrower):
    title, viewer = stored_at(live, origin, lender), Viewer(live.url(borrower))
    asked = len(title.requests)
    part = viewer.get(title, Range=f"bytes={CHUNK + 5}-{3 * CHUNK}")
    assert (part.body, part.source) == (title.body[CHUNK + 5 : 3 * CHUNK + 1], "peer")
    assert viewer.get(title).body == title.body
    assert len(title.requests) == asked
    wait_for(lambda: len(chunks(live, borrower, title)) == 6)


@pytest.mark.parametrize(("parent", "child"), CROSSINGS)
def test_each_is_a_parent_to_the_other(live, origin, parent, child):
    viewer = Viewer(live.url(f"{child}-child"))
    title, private = origin.add(video(4 * CHUNK)), origin.add(b"mine", {"Cache-Control": "private"})
    assert viewer.get(title, Range="bytes=-10").body == title.body[-10:]
    assert viewer.get(title).body == title.body
    wait_for(lambda: len(chunks(live, parent, title)) == 4)
    assert title.sent <= len(title.body) + CHUNK
    assert (viewer.get(private).body, viewer.get("/none").status) == (b"mine", 404)
    assert viewer.get(stored_at(live, origin, parent)).source == "parent"


def keys(value, place=""):
    """Every path into a JSON document. Lists are merged, and what is null may be anything."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{place}[]")}
    if not isinstance(value, dict) or place.endswith(("borrowed_from", "copies")):
        return {place}
    return {place}.union(*(keys(item, f"{place}.{key}") for key, item in value.items()))


def test_admin_routes_and_metrics_say_all_that_they_did(live, origin):
    title = origin.add(video(KiB))
    for route, body in [
        ("/preload", {"path": title.path, "rate": 0, "headers": {"Origin": "https://a.example"}}),
        (f"/locate?path={title.path}", None),
        ("/purge", {"path": title.path, "prefix": False}),
        ("/status", None),
    ]:
        assert keys(live.admin("old", route, body)) <= keys(live.admin("new", route, body))
    assert keys(live.admin("m1")) <= keys(live.admin("m2"))
    for old, new in (("old", "new"), ("m1", "m2")):
        assert series(live, old) <= series(live, new)


def series(live, name):
    return {(sample.name, *sorted(sample.labels.items())) for sample in live.metrics(name).samples}


def test_either_controller_leads_both_kinds_of_edge_for_both_kinds_of_command(live, origin):
    def old_command(name, *arguments):
        return run_release(name, "--config", live.file, *arguments)

    said, exported = {}, {}
    for leader, standby in (("c1", "c2"), ("c2", "c1")):
        if live.admin(leader)["leader"] != leader:
            live.stop(standby)
            wait_for(lambda: live.admin(leader)["leader"] == leader)  # noqa: B023
            live.start(standby)
        wait_for(lambda: all(edge["attached"] for edge in live.admin(standby)["edges"]))  # noqa: B023
        planned = max(live.admin(edge["name"])["plan_version"] for edge in EDGES)
        wait_for(lambda: all(live.admin(e["name"])["plan_version"] > planned for e in EDGES))  # noqa: B023
        # Each controller gets the other release's commands.
        command = live.command if leader == "c1" else old_command
        title = origin.add(video(KiB))
        for name, held in (("preload", [0]), ("locate", [0]), ("purge", []), ("status", [])):
            done = command(name, "--json", *([] if name == "status" else [title.path]))
            assert done.returncode == 0, done.stderr
            assert [chunks(live, edge, title) for edge in ("old", "new")] == [held, held]
            said[leader, name] = keys(json.loads(done.stdout))
        exported[leader], said[leader] = series(live, leader), keys(live.admin(leader))
    assert exported["c1"] <= exported["c2"] and said["c1"] <= said["c2"]
    for name in ("preload", "locate", "purge"):
        assert said["c2", name] <= said["c1", name]
