"""SIGHUP: an edge takes the new file, and keeps its cache and its connections."""

import threading

import pytest

from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, ScriptedOrigin, video
from tests.support.viewer import Viewer, finish
from tests.support.waiting import wait_for

CHUNK = 64 * KiB
OLD_KEY, NEW_KEY = "the old key", "the new key"


@pytest.fixture(scope="module")
def origin():
    with ScriptedOrigin() as server:
        yield server


@pytest.fixture(scope="module")
def running(origin, tmp_path_factory):
    with LiveCluster(
        tmp_path_factory.mktemp("reload"),
        origin.url,
        edges=[{"iccb_up": 0}, {}],
        chunk_size=CHUNK,
        tables={"limits": {"peer_timeout": "5s"}, "mapping": {"lookup_timeout": "2s"}},
    ) as cluster:
        wait_for(lambda: cluster.admin("m1")["edges"] == 2)
        assert not [name for name in ("c1", "m1", "e1", "e2") if "WARNING" in cluster.log(name)]
        yield cluster
        assert not [name for name in cluster.running if "Traceback" in cluster.log(name)]


@pytest.fixture
def live(running):
    before = running.file.read_text()
    yield running
    running.file.write_text(before)
    running.hang_up("c1", "m1", "e1", "e2")


def stored(live, origin, chunks=1):
    title = origin.add(video(chunks * CHUNK))
    Viewer(live.url("e1")).get(title)
    wait_for(lambda: len(live.admin("e1", f"/locate?path={title.path}")["chunks"]) == chunks)
    return title


def again(connection, path):
    connection.request("GET", path)
    reply = connection.getresponse()
    return reply.status, reply.read()


def test_origins_keys_and_limits_change_under_an_open_connection(live, origin):
    viewer, title, gate = Viewer(live.url("e1")), stored(live, origin), threading.Event()

    def breaks_once(_, answer):
        if len(slow.requests) == 1:
            answer.cut(2 * CHUNK)
            answer.pause(KiB, gate)

    slow = origin.add(video(9 * CHUNK), folder="/gone", tweak=breaks_once)
    kept = viewer.begin(title)
    assert kept.getresponse().read() == again(kept, title.path)[1] == title.body
    line = kept.sock
    with ScriptedOrigin() as other:
        added = other.add(b"added", folder="/other")
        with live.editing() as file:
            file["origin"].append({"url": other.url, "prefix": "/other/"})
            file["origin"].append({"url": origin.url, "prefix": "/gone/"})
        live.hang_up("e1")
        assert again(kept, added.path) == (200, b"added")
    under_way = viewer.begin(slow).getresponse()

    tokens = []
    for key in (OLD_KEY, NEW_KEY):
        with live.editing() as file:
            file["origin"] = [{"url": origin.url, "signing_key": key}]
            file["limits"]["url_size"] = 300
        live.hang_up("e1")
        tokens.append(live.command("sign", title.path).stdout.strip())
        assert again(kept, tokens[-1]) == (200, title.body)
    assert [again(kept, path)[0] for path in (title.path, tokens[0])] == [403, 403]
    assert kept.sock is line and len(title.requests) == 1
    assert again(kept, "/" + "x" * 300)[0] == 414
    # Its origin has left the file, and is asked for the rest all the same.
    gate.set()
    assert finish(under_way).body == slow.body and len(slow.requests) > 1


def test_what_is_in_memory_is_judged_by_the_new_settings(live, origin):
    viewer, title = Viewer(live.url("e1")), stored(live, origin)
    assert "X-Note" not in viewer.get(title).headers
    with live.editing() as file:
        file["origin"][0]["response_headers"] = {"X-Note": "new"}
    live.hang_up("e1")
    assert (viewer.get(title).headers["X-Note"], len(title.requests)) == ("new", 1)
    with ScriptedOrigin() as moved:
        moved.titles[title.path] = other = moved.add(b"another origin's")
        with live.editing() as file:
            file["origin"][0]["url"] = moved.url
        live.hang_up("e1")
        assert viewer.get(title).body == other.body


def test_an_edge_begins_to_lend_shrinks_and_tells_the_leader(live, origin):
    def told():
        return [live.admin("c1")["edges"][0][key] for key in ("capacity", "iccb_up")]

    def store_bytes():
        return sum(path.stat().st_size for path in (live.folder / "e1/chunks").glob("*/*"))

    first, second, _ = (stored(live, origin, chunks) for chunks in (1, 1, 20))
    borrower = Viewer(live.url("e2"))
    with live.editing() as file:
        file["edge"][0] |= {"iccb_up": "1B/s", "iccb_burst": CHUNK + KiB}
    notices = live.metrics("m1")("coopcache_mapping_notices_total", kind="stored")
    live.hang_up("e1")
    wait_for(lambda: live.metrics("m1")("coopcache_mapping_notices_total") >= notices + 22)
    assert borrower.get(first).source == "peer"
    # A reload must not refill the bucket.
    live.hang_up("e1")
    assert borrower.get(second).source == "origin"

    with live.editing() as file:
        file["edge"][0]["capacity"] = 5 * CHUNK
    live.hang_up("e1")
    wait_for(lambda: told() == [5 * CHUNK, 1])
    wait_for(lambda: live.admin("e1")["stored_bytes"] <= 5 * CHUNK)
    wait_for(lambda: 3 * CHUNK < store_bytes() <= 5 * CHUNK)
    assert live.metrics("e1")("coopcache_edge_store_capacity_bytes") == 5 * CHUNK

    with live.editing() as file:
        file["edge"][0]["capacity"] = "64MiB"
    live.hang_up("e1")
    stored(live, origin, 20)


def test_a_faulty_file_changes_nothing_and_a_restart_is_named(live, origin):
    viewer, title = Viewer(live.url("e1")), stored(live, origin)
    with live.editing() as file:
        file["origin"][0]["signing_key"] = NEW_KEY
        file["origin"].append({"url": "https://a.example", "prefix": "/a/", "ca": "absent.pem"})
    live.hang_up("e1")
    metrics = live.metrics("e1")
    [refused] = [each for each in metrics.samples if each.name == "coopcache_reload_refused"]
    assert refused.value == 1 and "absent.pem" in refused.labels["reason"]
    assert refused.labels["reason"] in live.log("e1")
    assert viewer.get(title).body == title.body

    with live.editing() as file:
        del file["origin"][1]
        file["cluster"] |= {"chunk_size": "1MiB", "secret": OLD_KEY}
        file["edge"][0]["listen"] = "127.0.0.1:1"
        file["planning"] = {"stickiness": 2}
    live.hang_up("c1", "e1")
    shared = "[cluster] chunk_size, [cluster] secret"
    for name, waiting in (("e1", f"e1's listen, {shared}"), ("c1", f"{shared}, [planning]")):
        assert live.metrics(name)("coopcache_restart_needed", settings=waiting) == 1
        assert f"a restart is needed to change {waiting}" in live.log(name)
    assert live.metrics("e1")("coopcache_reload_refused") == 0
    assert viewer.get(title).status == 403


def test_the_leader_forgets_an_edge_that_has_left_the_file(live):
    def edges():
        return [edge["name"] for edge in live.admin("c1")["edges"]]

    with live.editing() as file:
        file["edge"].append({"name": "e3", "listen": 1, "capacity": 0})
    live.hang_up("c1")
    assert edges() == ["e1", "e2", "e3"]
    with live.editing() as file:
        del file["edge"][2]
    live.hang_up("c1")
    wait_for(lambda: edges() == ["e1", "e2"])
