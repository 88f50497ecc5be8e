"""The store under restarts, crashes, damage and a full disk."""

import json
import os
import random
import resource
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from testbed.ports import free_ports
from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, MiB, video
from tests.support.viewer import Viewer, finish
from tests.support.waiting import wait_for

ALONE = {"edges": 1, "controllers": 0, "mapping_servers": 0}
CRASHES = 50 if os.environ.get("COOPCACHE_LONG_TESTS") else 5


def chunk_files(cluster, name="e1"):
    return sorted((cluster.folder / name / "chunks").glob("*/*[0-9]"))


def bytes_on_disk(cluster):
    total = 0
    for path in (cluster.folder / "e1" / "chunks").glob("*/*"):
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def test_the_store_survives_a_restart_with_its_variants_and_revalidations(origin, tmp_path):
    film = origin.add(video(3 * MiB))
    varied = origin.add(b"varied", {"Vary": "Accept-Language"})
    renewed = origin.add(b"renewed", {"Cache-Control": "max-age=0"})
    with LiveCluster(tmp_path, origin.url, **ALONE) as cluster:
        viewer = Viewer(cluster.url("e1"))
        viewer.get(film, Range=f"bytes={2 * MiB}-")
        viewer.get(varied, Accept_Language="fr")
        viewer.get(renewed)
        renewed.headers["Cache-Control"] = "max-age=600"
        viewer.get(renewed)
        assert cluster.stop("e1") == [0]
        cluster.start("e1")
        asked = len(origin.log)

        assert viewer.get(film, Range="bytes=-100").body == film.body[-100:]
        assert viewer.get(varied, Accept_Language="FR").body == b"varied"
        assert viewer.get(renewed).body == b"renewed"
        assert len(origin.log) == asked
        assert viewer.get(varied, Accept_Language="de").source == "origin"


def test_a_purge_outlasts_a_crash_and_a_fill_in_flight(origin, tmp_path, gate):
    by_path, by_prefix = origin.add(b"old", name="a%20b"), origin.add(b"old", folder="/show")
    spared = origin.add(b"old")
    filling = origin.add(video(MiB), tweak=lambda _, answer: answer.pause(KiB, gate))
    purged = [by_path.path, by_path.path + "?v=1", by_prefix.path]
    with LiveCluster(tmp_path, origin.url, **ALONE) as cluster:
        viewer = Viewer(cluster.url("e1"))
        for path in (*purged, spared.path):
            viewer.get(path)
        wait_for(lambda: len(chunk_files(cluster)) == 4)
        cluster.restart("e1")
        in_flight = viewer.begin(filling).getresponse()
        # The same ETag for new bytes is why operators purge.
        by_path.body = by_prefix.body = spared.body = filling.body = b"new"
        filling.tweak = None

        cluster.admin("e1", "/purge", {"path": filling.path})
        gate.set()
        assert in_flight.read() == video(MiB)
        assert viewer.get(filling).body == b"new"
        cluster.admin("e1", "/purge", {"path": by_path.path.replace("%20", " ")})
        cluster.admin("e1", "/purge", {"path": "/show/", "prefix": True})
        cluster.kill("e1")
        cluster.start("e1")
        assert [viewer.get(path).body for path in (*purged, spared)] == [b"new"] * 3 + [b"old"]


def test_objects_that_memory_has_forgotten_are_found_on_disk(origin, tmp_path):
    film, small = origin.add(video(3 * MiB)), origin.add(b"small")
    varied = origin.add(b"varied", {"Vary": "Accept-Language"})
    stale, purged = origin.add(b"old", {"Cache-Control": "no-cache"}), origin.add(b"old")
    forgetful = {"limits": {"record_memory": "64KiB"}}
    with LiveCluster(tmp_path, origin.url, tables=forgetful, **ALONE) as cluster:
        viewer = Viewer(cluster.url("e1"))
        viewer.get(film, Range=f"bytes={MiB}-")
        for path in (small.path, varied.path, stale.path, f"{purged.path}?v=1"):
            viewer.get(path)
        wait_for(lambda: len(chunk_files(cluster)) == 6)
        for number in range(20):
            viewer.get(f"/{number}", Cache_Control="only-if-cached")
        stale.replace(b"new")
        purged.body = b"new"
        cluster.admin("e1", "/purge", {"path": purged.path})
        asked = len(origin.log)

        assert viewer.get(film, Range=f"bytes={MiB + 1}-").body == film.body[MiB + 1 :]
        assert [viewer.get(title).body for title in (small, varied)] == [b"small", b"varied"]
        assert len(origin.log) == asked
        assert viewer.get(varied, Accept_Language="de").source == "origin"
        assert viewer.get(stale).body == viewer.get(f"{purged.path}?v=1").body == b"new"
        assert viewer.get(film).body == film.body


def test_a_damaged_chunk_is_fetched_again_and_never_served_or_lent(origin, tmp_path):
    damages = [
        lambda data: data[:1000] + b"!" + data[1001:],
        lambda data: data[: len(data) // 2],
        lambda data: data[:-60] + b"!" + data[-59:],
        lambda data: data + b"appended",
        lambda data: b"",
    ]
    titles = [origin.add(video(5 * 64 * KiB, seed)) for seed in range(2)]
    with LiveCluster(tmp_path, origin.url, controllers=0, chunk_size="64KiB") as cluster:
        holder, borrower = Viewer(cluster.url("e1")), Viewer(cluster.url("e2"))
        for title in titles:
            holder.get(title)
        cluster.stop("e1")
        for path, damage in zip(chunk_files(cluster), damages * 2, strict=True):
            path.write_bytes(damage(path.read_bytes()))
        cluster.start("e1")

        assert holder.get(titles[0]).body == titles[0].body
        assert borrower.get(titles[1]).body == titles[1].body
        assert [title.sent for title in titles] == [2 * len(title.body) for title in titles]
        assert cluster.metrics("e1")("coopcache_edge_disk_faults_total", kind="damaged") >= 5


def test_replies_stay_right_on_a_full_disk_and_caching_resumes(origin, tmp_path):
    titles = [origin.add(video(2 * MiB)), origin.add(video(3 * MiB), {"ETag": None}, ranges=False)]
    with LiveCluster(tmp_path, origin.url, **ALONE) as cluster:
        viewer, unlimited = Viewer(cluster.url("e1")), resource.RLIM_INFINITY
        # A limit on file size fails writes halfway, as a full disk does, and needs no mount.
        resource.prlimit(cluster.pid("e1"), resource.RLIMIT_FSIZE, (100 * KiB, unlimited))
        assert [viewer.get(title).body for title in titles * 2] == [t.body for t in titles * 2]
        wait_for(lambda: bytes_on_disk(cluster) == cluster.admin("e1")["stored_bytes"] == 0)

        resource.prlimit(cluster.pid("e1"), resource.RLIMIT_FSIZE, (unlimited, unlimited))
        wait_for(lambda: all(viewer.get(title).cache_status[0] == "hit" for title in titles))


@pytest.mark.parametrize("chunk_size", [1031, 64 * KiB, 300_000])
def test_random_ranges_equal_the_origins_bytes_while_chunks_are_evicted(
    origin, tmp_path, chunk_size
):
    chance, capacity = random.Random(chunk_size), max(6 * chunk_size, 40 * KiB)
    titles = [
        origin.add(video(chance.randint(1, 5 * chunk_size), seed), fields, ranges=ranges)
        for seed in range(3)
        for fields in ({}, {"ETag": None})
        for ranges in (True, False)
    ]
    asks = []
    for title in chance.choices(titles, k=250):
        first = chance.randrange(len(title.body))
        asks.append((title, first, chance.randrange(first, len(title.body))))
    with LiveCluster(
        tmp_path, origin.url, edge={"capacity": capacity}, chunk_size=chunk_size, **ALONE
    ) as cluster:
        viewer = Viewer(cluster.url("e1"))

        def check(title, first, last):
            assert (
                viewer.get(title, Range=f"bytes={first}-{last}").body
                == title.body[first : last + 1]
            )

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(check, *zip(*asks, strict=True)))
        cluster.freeze("e1")
        assert 0 < bytes_on_disk(cluster) <= capacity
        cluster.thaw("e1")
        assert cluster.metrics("e1")("coopcache_edge_evictions_total") > 0


def test_chunks_that_memory_cannot_hold_for_a_slow_viewer_are_fetched_again(origin, tmp_path):
    titles = [origin.add(video(12 * MiB, seed), ranges=seed % 2) for seed in range(4)]
    tight = {"edge": {"capacity": 0}, "tables": {"limits": {"fill_memory": "2MiB"}}}
    with LiveCluster(tmp_path, origin.url, **tight, **ALONE) as cluster:
        paused = [Viewer(cluster.url("e1")).begin(title).getresponse() for title in titles]
        assert [response.read() for response in paused[::-1]] == [t.body for t in titles[::-1]]


@pytest.mark.parametrize("replaced", [False, True])
def test_an_evicted_object_with_no_validator_is_finished_only_if_it_is_the_same(
    origin, tmp_path, replaced
):
    title, sent = origin.add(video(24 * MiB), {"ETag": None}, ranges=False), video(24 * MiB)
    with LiveCluster(tmp_path, origin.url, edge={"capacity": "30MiB"}, **ALONE) as cluster:
        viewer = Viewer(cluster.url("e1"))
        viewer.get(title)
        wait_for(lambda: len(chunk_files(cluster)) == 24)
        paused = viewer.begin(title).getresponse()
        cluster.admin("e1", "/preload", {"path": origin.add(video(29 * MiB)).path})
        title.body = b"!" + sent[1:-1] + b"!" if replaced else sent

        got = finish(paused)
        assert sent.startswith(got.body) and got.complete != replaced


@pytest.mark.timeout(60 + 10 * CRASHES)
@pytest.mark.longer
def test_kill_9_during_fills_yields_no_wrong_byte_and_keeps_whole_chunks(origin, tmp_path):
    chance, chunk = random.Random(9), 128 * KiB
    with LiveCluster(
        tmp_path, origin.url, edge={"capacity": "2GiB"}, chunk_size=chunk, **ALONE
    ) as cluster:
        viewer = Viewer(cluster.url("e1"))
        for crash in range(CRASHES):
            titles = [origin.add(video(16 * chunk, (crash, seed))) for seed in range(4)]
            earlier, halfway, left = (
                len(chunk_files(cluster)),
                threading.Event(),
                chance.randint(5, 50),
            )

            def count_down(_, answer, halfway=halfway, titles=titles, left=left):
                def pieces(body):
                    for at in range(0, len(body), chunk):
                        if sum(title.sent for title in titles) >= left * chunk:
                            halfway.set()
                        yield body[at : at + chunk]
                        time.sleep(0.002)  # The origin's pace, so that the edge is at work.

                answer.body = pieces(answer.body)

            for title in titles:
                title.tweak = count_down
            with ThreadPoolExecutor(4) as pool:
                replies = [pool.submit(viewer.get, title) for title in titles]
                assert halfway.wait(30)
                cluster.kill("e1")
            for title, reply in zip(titles, replies, strict=True):
                assert reply.exception() or title.body.startswith(reply.result().body)
            complete = len(chunk_files(cluster)) - earlier
            cluster.start("e1")

            for title in titles:
                title.tweak, title.requests = None, []
            assert [viewer.get(title).body for title in titles] == [title.body for title in titles]
            asked = [
                r.headers.get("Range", f"bytes=0-{16 * chunk}") for t in titles for r in t.requests
            ]
            spans = [text.removeprefix("bytes=").split("-") for text in asked]
            fetched = sum(int(last or 16 * chunk) - int(first) + 1 for first, last in spans)
            assert fetched // chunk <= 64 - complete
            wait_for(lambda total=earlier + 64: len(chunk_files(cluster)) == total)
        assert not list(cluster.folder.glob("e1/chunks/*/*.part"))


def test_a_store_is_refused_when_it_is_in_use_or_of_another_shape(origin, tmp_path, coopcache):
    def lone_edge(*options):
        store, listen = cluster.folder / "e1", free_ports(1)[0]
        result = coopcache(
            "edge", "--origin", origin.url, "--listen", listen, "--store", store, *options
        )
        assert result.returncode == 2 and "Traceback" not in result.stderr
        return result.stderr

    with LiveCluster(tmp_path, origin.url, **ALONE) as cluster:
        Viewer(cluster.url("e1")).get(origin.add(b"kept"))
        assert "another edge is using this store" in lone_edge()
    assert "holds chunks of 1.0 MiB" in lone_edge("--chunk-size", "2MiB")
    manifest = cluster.folder / "e1" / "store.json"
    manifest.write_text(json.dumps({"version": 2}))
    assert "format version 2" in lone_edge()
    assert len(chunk_files(cluster)) == 1
