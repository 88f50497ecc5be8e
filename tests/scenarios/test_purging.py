"""Purges that meet a restart, or a change to the cluster."""

import asyncio
import re
import shutil
import time
from contextlib import aclosing, closing

import pytest

from coopcache.generated import controller_pb2 as pb
from testbed.links import Link, LinkSet
from tests.support.cluster import LiveCluster
from tests.support.orders import Orders, purge
from tests.support.scripted_origin import ScriptedOrigin
from tests.support.viewer import Viewer, finish
from tests.support.waiting import eventually, wait_for


@pytest.fixture
def origin():
    with ScriptedOrigin() as server:
        yield server


async def purge_all(live, paths):
    async with aclosing(Orders(live)) as controllers:
        leader = await eventually(controllers.leader)
        for path in paths:
            await leader.stub.Purge(pb.PurgeEntry(path=path))


@pytest.mark.long
def test_an_edge_far_behind_in_the_log_is_not_ready_until_its_end(origin, tmp_path):
    title = origin.add(b"withdrawn")
    with LiveCluster(tmp_path, origin.url, edges=1, mapping_servers=0) as live:
        viewer = Viewer(live.url("e1"))
        viewer.get(title)
        wait_for(lambda: live.admin("e1", f"/locate?path={title.path}")["chunks"])
        live.stop("e1")
        title.replace(b"corrected")
        # Long paths make a short log as slow to apply as one of thousands.
        backlog = [f"/{number}/{'x' * 16_000}" for number in range(250)]
        asyncio.run(purge_all(live, [*backlog, title.path]))
        live.start("e1")

        assert viewer.get(title).body == b"corrected"


@pytest.mark.long
def test_a_new_parent_is_used_after_the_controller_has_been_removed(origin, tmp_path):
    title = origin.add(b"segment")
    edges = [{"name": "parent"}, {"name": "child", "parent": "parent"}]
    tables = {"limits": {"peer_timeout": "5s"}}
    with LiveCluster(tmp_path, origin.url, edges=edges, mapping_servers=0, tables=tables) as live:
        asyncio.run(purge_all(live, ["/other"]))
        live.stop("child", "parent", "c1")
        live.file.write_text(re.sub(r"(?s)\[\[controller]].*?\n\n", "", live.file.read_text()))
        shutil.rmtree(live.folder / "parent")
        live.start("parent", "child")
        Viewer(live.url("parent")).get(title)

        got = Viewer(live.url("child")).get(title)
        assert (got.source, got.body) == ("parent", title.body)


@pytest.mark.long
def test_a_thawed_edge_serves_nothing_purged_but_needs_no_controller(origin, tmp_path):
    withdrawn, kept = origin.add(b"withdrawn"), origin.add(b"kept")
    links = LinkSet(control=Link(0.3))
    with LiveCluster(tmp_path, origin.url, links, edges=1, mapping_servers=0) as live:
        viewer = Viewer(live.url("e1"))

        def first_after_thawing(title):
            with closing(viewer.begin(title)) as waiting:
                live.thaw("e1")
                return finish(waiting.getresponse())

        for title in (withdrawn, kept):
            wait_for(lambda title=title: viewer.get(title).source == "local")
            viewer.get(title)
        live.freeze("e1")
        withdrawn.body = b"corrected"
        assert asyncio.run(purge(live, withdrawn.path)).absent == ["e1"]
        assert first_after_thawing(withdrawn).body == b"corrected"

        live.freeze("c1")
        live.freeze("e1")
        time.sleep(3)  # The length of the pause is the point.
        got = first_after_thawing(kept)
        live.thaw("c1")
        assert (got.source, got.body) == ("local", b"kept")
        assert live.log("e1").count("stood still") >= 2
