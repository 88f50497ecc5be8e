"""The operating commands, against real daemons that share a secret."""

import json
import os
import urllib.request

import pytest

from testbed.origin.process import running_origin
from tests.support.cluster import LiveCluster
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

SECRET = "correct-horse-battery"
CHUNK = 4096
QOS = [
    {"prefix": "/news/", "bounds": {"e2": 0}, "paths": ["/news/today.mp4"]},
    {"prefix": "/epic/", "bounds": {"e1": 0}},
]


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    return tmp_path_factory.mktemp("media")


@pytest.fixture(scope="module")
def origin(media):
    with running_origin(media) as running:
        yield running


@pytest.fixture(scope="module")
def live(tmp_path_factory, media, origin):
    publish(media, "/news/today.mp4", b"n" * 3 * CHUNK)
    with LiveCluster(
        tmp_path_factory.mktemp("operating"),
        {"url": origin.url, "lifetimes": [{"pattern": "*", "ttl": "1h"}]},
        edge={"capacity": "1MiB"},
        tables={"qos": QOS},
        chunk_size=CHUNK,
        plan_interval="400ms",
        secret=SECRET,
    ) as cluster:
        yield cluster


def publish(media, path, content):
    file = media / path.lstrip("/")
    file.parent.mkdir(exist_ok=True)
    file.write_bytes(content)
    # An old file stays fresh for long under heuristic freshness too.
    os.utime(file, (0, 1e9 + len(content)))


def get(live, edge, path):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        live.url(edge) + path
    ) as reply:
        return reply.read()


def held(live, edge, path):
    return live.admin(edge, f"/locate?path={path}")["chunks"]


def result(process, status=0):
    assert process.returncode == status, process.stderr
    return json.loads(process.stdout)


def test_a_qos_pin_is_filled_before_anyone_asks(live):
    wait_for(lambda: held(live, "e2", "/news/today.mp4") == [0, 1, 2])
    located = live.command("locate", "/news/today.mp4")
    assert located.stdout == "/news/today.mp4: 12.0 KiB in 3 chunks\n  e2 holds 3: 0-2\n"


def test_a_pin_outlasts_a_flood_and_is_refilled_after_a_purge(live, media):
    for number in range(3):
        get(live, "e2", f"/synthetic/{120 * CHUNK}/flood{number}")
    assert held(live, "e2", "/news/today.mp4") == [0, 1, 2]
    publish(media, "/news/today.mp4", b"N" * 2 * CHUNK)
    assert live.command("purge", "/news/today.mp4").stdout == "purged /news/today.mp4 on e1, e2\n"
    wait_for(lambda: held(live, "e2", "/news/today.mp4") == [0, 1])


def test_preload_fills_the_named_edge_and_tells_what_it_could_not(live, media, origin):
    publish(media, "/show/a.m3u8", b"#EXTM3U\n1.ts\n2.ts\nlost.ts\nhttp://ads.example/3.ts\n")
    for name in ("1.ts", "2.ts"):
        publish(media, f"/show/{name}", b"s" * 2 * CHUNK)
    preload = live.command("preload", "/show/a.m3u8", "--edge", "e1", "--rate", "8Mbit/s", "--json")
    outcome = result(preload, status=1)
    assert outcome["foreign"] == ["http://ads.example/3.ts"]
    assert list(outcome["edges"]) == ["e1"]
    assert "404" in outcome["edges"]["e1"]["failed"].pop("/show/lost.ts")
    assert not outcome["edges"]["e1"]["failed"]
    assert (held(live, "e1", "/show/2.ts"), held(live, "e2", "/show/2.ts")) == ([0, 1], [])
    before = origin.stats().requests
    assert get(live, "e1", "/show/1.ts") == b"s" * 2 * CHUNK
    assert origin.stats().requests == before


def test_status_shows_bytes_shards_and_unmet_bounds_but_no_secret(live, media):
    publish(media, "/epic/film.mp4", b"e" * 300 * CHUNK)
    get(live, "e1", "/epic/film.mp4")
    wait_for(lambda: live.admin("c1")["unmet_bounds"])
    shown = live.command("status").stdout
    for part in ("c1 leads", "embedded, up", "m1 up (", "/epic/ within 0 of e1", "of 1.0 GiB/s"):
        assert part in shown
    status = result(live.command("status", "--json"))
    assert status["served"]["origin"] >= 300 * CHUNK
    assert status.keys() == live.admin("c1").keys()
    assert SECRET not in shown + str(status) + "".join(map(live.log, live.running))


def test_the_adaptive_policy_is_tuned_from_live_demand(live):
    def tuned():
        for rank in range(20):
            get(live, f"e{rank % 2 + 1}", f"/synthetic/100/{20 // (rank + 1)}")
        return live.admin("c1")["tuning"]

    assert wait_for(tuned, timeout=60)["half_life"] > 0
    assert 0 <= live.metrics("c1")("coopcache_controller_price") <= 1


def test_a_purge_reaches_an_edge_that_was_down_even_across_a_crash_of_redis(live, media):
    for path in ("/old/a", "/old/b", "/older"):
        publish(media, path, b"first")
        assert get(live, "e1", path) == get(live, "e2", path) == b"first"
        publish(media, path, b"second")
    live.stop("e2")
    (purged,) = result(live.command("purge", "--prefix", "/old/", "--json"))["purges"]
    assert (purged["purged"], purged["down"]) == (["e1"], ["e2"])
    assert get(live, "e1", "/old/a") == b"second"
    live.kill("redis")
    refused = live.command("purge", "/older")
    assert refused.returncode == 1 and "Nothing was purged" in refused.stderr
    live.kill("c1")
    live.start("redis")
    live.start("c1", "e2")
    wait_for(lambda: live.admin("e2")["purge_position"] == purged["position"])
    assert get(live, "e2", "/old/b") == b"second"
    assert get(live, "e1", "/older") == b"first"


def test_with_no_controller_the_commands_use_admin_ports(tmp_path, media, origin):
    publish(media, "/lone.mp4", b"first")
    with LiveCluster(tmp_path, origin.url, controllers=0, mapping_servers=0, only=["e1"]) as live:
        assert live.command("preload", "/lone.mp4", "--edge", "e1").returncode == 0
        assert held(live, "e1", "/lone.mp4") == [0]
        publish(media, "/lone.mp4", b"second")
        purge = live.command("purge", "/lone.mp4")
        assert (purge.returncode, purge.stdout) == (1, "purged /lone.mp4 on e1\n")
        assert "not purged on e2 (unreachable" in purge.stderr
        assert get(live, "e1", "/lone.mp4") == b"second"
        edges = result(live.command("status", "--json"))["edges"]
        assert [edge["up"] for edge in edges] == [True, False]


def test_the_hit_ratio_counts_all_that_the_origin_sent(tmp_path, origin):
    with LiveCluster(
        tmp_path, origin.url, edges=1, mapping_servers=0, chunk_size=CHUNK, plan_interval="400ms"
    ) as live:
        viewer, step = Viewer(live.url("e1")), CHUNK // 8
        # Each byte is fetched once and served twice, in ranges much smaller than a chunk.
        for at in [*range(0, 2 * CHUNK, step)] * 2:
            viewer.get(f"/synthetic/{2 * CHUNK}/ranged", Range=f"bytes={at}-{at + step - 1}")
        wait_for(lambda: sum(live.admin("c1")["served"].values()) == 4 * CHUNK)

        assert live.admin("c1")["hit_ratio"]["overall"] == 0.5
        live.stop("c1")
        assert result(live.command("status", "--json"))["hit_ratio"]["overall"] == 0.5
