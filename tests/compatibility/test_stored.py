"""What the release has written opens whole: stores, plan journals and Redis."""

import pytest

from tests.support.release import MixedCluster, run_release
from tests.support.scripted_origin import KiB, ScriptedOrigin, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

pytestmark = pytest.mark.long
NODES = ("c1", "m1", "e1", "e2")


def chunks(live, edge, title):
    return live.admin(edge, f"/locate?path={title.path}")["chunks"]


def test_a_cluster_that_the_release_stopped_goes_on_where_it_was(tmp_path):
    with ScriptedOrigin() as origin:
        sizes = (0, 1, 20 * KiB, 64 * KiB, 300 * KiB)
        kept = [origin.add(video(size)) for size in sizes]
        kept.append(origin.add(video(100 * KiB), {"Vary": "Origin", "X-Note": "caf\xe9"}))
        kept.append(origin.add(video(200 * KiB), ranges=False))
        withdrawn = origin.add(video(KiB), folder="/withdrawn")
        with MixedCluster(
            tmp_path, origin.url, old=NODES, policy="pa", chunk_size="64KiB", plan_interval="1s"
        ) as live:
            first, second = Viewer(live.url("e1")), Viewer(live.url("e2"))

            def everything_is_stored():
                got = [viewer.get(t) for viewer in (first, second) for t in (*kept, withdrawn)]
                return all("hit" in each.cache_status for each in got)

            wait_for(everything_is_stored)
            wait_for(lambda: live.admin("c1")["plan"]["replicated"] and live.admin("c1")["titles"])
            planned = live.admin("c1")["plan"]["version"]
            wait_for(lambda: live.admin("e1")["plan_version"] > planned)
            heads = [first.get(title).headers for title in kept]
            live.stop("e2")
            purge = run_release("purge", "--config", live.file, "--prefix", "/withdrawn/")
            assert purge.returncode == 0, purge.stderr
            led = live.admin("c1")
            tracked = live.metrics("c1")("coopcache_controller_tracked_chunks")
            entries = live.admin("m1")["entries"]
            live.stop("c1")
            held = live.admin("e1")
            live.stop("e1", "m1")
            live.stop(live.redis_name)
            asked = len(origin.log)

            live.old.clear()
            live.start("e1")
            wait_for(lambda: live.admin("e1")["stored_chunks"] == held["stored_chunks"])
            for key in ("plan_version", "purge_position", "stored_bytes"):
                assert live.admin("e1")[key] == held[key] > 0
            for title, head in zip(kept, heads, strict=True):
                got = first.get(title)
                assert (got.body, got.source) == (title.body, "local")
                for field in ("ETag", "Vary", "X-Note", "Cache-Control"):
                    assert got.headers[field] == head[field]
            assert len(origin.log) == asked and not chunks(live, "e1", withdrawn)
            live.stop("e1")

            live.start(live.redis_name)
            live.start("c1", "m1")
            assert live.admin("m1")["entries"] == entries > 0
            wait_for(lambda: live.admin("c1")["titles"])
            view = live.admin("c1")
            assert view["purge_position"] == led["purge_position"] > 0
            assert view["plan"]["version"] >= held["plan_version"]
            assert {one["path"] for one in view["titles"]} >= {one["path"] for one in led["titles"]}
            assert live.metrics("c1")("coopcache_controller_tracked_chunks") >= tracked > 0

            # It was down during the purge, so only the release's log in Redis can tell it.
            live.start("e2")
            wait_for(lambda: live.admin("e2")["purge_position"] == led["purge_position"])
            assert [second.get(title).body for title in kept] == [title.body for title in kept]
            assert len(origin.log) == asked
            assert second.get(withdrawn).source == "origin"
