"""The real compose file. The tests share one deployment, and each leaves it whole."""

import json
import subprocess
import sys
import time
from functools import cache

import pytest

from testbed.origin.synthetic import Content, object_path
from tests.support.compose import SERVICES, Compose
from tests.support.dashboards import DASHBOARDS, without_data
from tests.support.prometheus import Prometheus
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.compose, pytest.mark.timeout(1200)]
LEAVES = ("e1", "e2", "e3", "e4")
CLUSTER_FILE = "/etc/coopcache/cluster.toml"


@pytest.fixture(scope="module")
def compose(tmp_path_factory):
    compose = Compose(tmp_path_factory.mktemp("compose"))
    try:
        compose("build", "secrets")
        compose.up(*compose.services)
        yield compose
    finally:
        compose("down", "--volumes")


@cache
def secret_of(compose):
    return compose.exec("m1", "cat", "/secrets/cluster.secret").strip()


def status(compose, controller="c1"):
    """Through the published port, as the status page gets it."""
    viewer = Viewer(compose.url(controller))
    return json.loads(viewer.get("/status", Authorization=f"Bearer {secret_of(compose)}").body)


def whole(compose):
    def check():
        view = status(compose)
        nodes = view["edges"] + view["controllers"] + view["mapping_servers"]
        return view["leader"] and all(node["up"] for node in nodes) and view

    return wait_for(check, timeout=90, what="every node to be up")


def borrowed(compose, controller):
    edges = status(compose, controller)["edges"]
    return sum(e["totals"]["borrowed"] for e in edges if e["name"] in LEAVES[1:] and e["totals"])


def test_it_comes_up_whole_and_viewers_get_peer_hits(compose):
    view = whole(compose)
    assert [edge["name"] for edge in view["edges"]] == [*LEAVES, "parent"]
    assert len(view["controllers"]) == 2 and len(view["mapping_servers"]) == 3
    assert view["redis"] == {"address": "redis://redis:6379", "up": True}
    wait_for(lambda: all(status(compose)["served"].values()), 90, "bytes from every source")
    shown = compose.exec("e1", "coopcache", "status", "--config", CLUSTER_FILE, "--json")
    served = json.loads(shown)["served"]
    assert served["peer"] > 0
    print(f"\nservices: {' '.join(compose.services)}\nbytes by source: {served}")


def test_it_is_closed_to_those_without_the_secret(compose):
    secret, controller = secret_of(compose), Viewer(compose.url("c1"))
    assert len(secret) >= 32
    assert controller.get("/").status == 401
    assert b"<title>coopcache" in controller.get("/", Authorization=f"Bearer {secret}").body
    assert "NOAUTH" in compose.exec("redis", "sh", "-c", "redis-cli ping 2>&1; true")
    password = compose.exec("m1", "cat", "/secrets/redis.secret").strip()
    containers = compose.inspect(*compose.services)
    visible = json.dumps(containers) + compose("logs")
    assert secret not in visible and password not in visible
    published = [p for c in containers for p in c["NetworkSettings"]["Ports"].values() if p]
    assert {binding["HostIp"] for port in published for binding in port} == {"127.0.0.1"}
    for service in ("e1", "c1", "redis", "prometheus"):
        assert int(compose.exec(service, "id", "-u")) != 0


def test_prometheus_scrapes_every_node_and_answers_the_dashboards(compose):
    prometheus = Prometheus(compose.url("prometheus"))
    nodes = {name for name, service in SERVICES.items() if "--node" in service.get("command", "")}
    wait_for(lambda: {labels["instance"] for labels, _ in prometheus.query("up == 1")} == nodes)
    wait_for(lambda: not without_data(prometheus, "adaptive"), 120, "data for every panel")


def test_grafana_has_the_dashboards(compose):
    if "grafana" not in compose.services:
        pytest.skip(f"docker pull {SERVICES['grafana']['image']} to include Grafana")
    grafana, shipped = Viewer(compose.url("grafana")), {board["uid"] for board in DASHBOARDS}
    wait_for(lambda: {b["uid"] for b in json.loads(grafana.get("/api/search").body)} == shipped)


def test_viewers_elsewhere_outlive_an_edge_and_the_leader(compose):
    leader = whole(compose)["leader"]
    standby = {"c1": "c2", "c2": "c1"}[leader]
    command = [sys.executable, "-m", "coopcache", "load", "--rate", "20", "--duration", "5m"]
    command += ["--objects", "2000", "--size", "512KiB", "--skew", "0.1", "--json"]
    command += [f"--target={compose.url(edge)}" for edge in LEAVES[1:]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as viewers:
        try:
            assert viewers.stderr.readline(), "the viewers ended before their first progress line"
            compose("stop", "e1", leader)
            wait_for(lambda: status(compose, standby)["leader"] == standby, 60, "the standby")
            plan = status(compose, standby)["plan"]["version"]
            wait_for(lambda: status(compose, standby)["plan"]["version"] > plan, 60, "a new plan")
            before = borrowed(compose, standby)
            wait_for(lambda: borrowed(compose, standby) > before, 60, "further borrowing")
            down = [edge["name"] for edge in status(compose, standby)["edges"] if not edge["up"]]
        finally:
            viewers.terminate()
        result = json.loads(viewers.communicate()[0])
    compose.up("e1", leader)
    print(f"\nwhile e1 and {leader} stopped: {result['errors']} of {result['requests']} failed")
    assert down == ["e1"]
    assert result["requests"] > 100 and result["errors"] == 0
    whole(compose)


def test_the_caches_are_warm_after_a_restart(compose):
    compose("stop", "viewers")
    paths = [title["path"] for title in whole(compose)["titles"]]

    def held():
        return {
            (edge, path)
            for edge in LEAVES
            for path in paths
            if (got := Viewer(compose.url(edge)).get(path, Cache_Control="only-if-cached")).complete
            and got.status == 200
            and Content(path).matches(0, got.body)
        }

    before, secret = held(), secret_of(compose)
    assert {edge for edge, _ in before} == set(LEAVES)
    compose("down")
    began = time.monotonic()
    compose.up(*(name for name in compose.services if name != "viewers"))
    print(f"\nhealthy again after {time.monotonic() - began:.0f} s; {len(before)} copies to find")
    assert compose.exec("m1", "cat", "/secrets/cluster.secret").strip() == secret
    assert {Viewer(compose.url(edge)).get(path).source for edge, path in before} == {"local"}
    assert held() == before
    fetch = "import sys, urllib.request as r; print(r.urlopen(sys.argv[1]).read().decode())"
    asked = compose.exec("origin", "python", "-c", fetch, "http://127.0.0.1:9000/_origin/stats")
    assert json.loads(asked)["body_bytes"] == 0
    whole(compose)
    compose.up(*compose.services)


def test_one_setting_changes_the_origin(compose):
    edge = Viewer(compose.url("e2"))
    assert edge.get("/film.mp4").status == 404
    compose.environment["COOPCACHE_ORIGIN"] = "http://origin:9000/synthetic/5000"
    compose.up(*compose.services)
    got = edge.get("/trailer.mp4")
    assert len(got.body) == 5000 and Content(object_path("trailer.mp4", 5000)).matches(0, got.body)
    whole(compose)
    assert "Traceback" not in compose("logs")
