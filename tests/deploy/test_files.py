"""The files under deploy/ are valid, and agree with each other."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from coopcache.config import load_cluster
from coopcache.process.trust import Trust
from coopcache.text.units import parse_duration
from tests.support.checkout import DEPLOY, ROOT
from tests.support.compose import SERVICES
from tests.support.dashboards import DASHBOARDS
from tests.support.prometheus import SHIPPED, nodes_by_job

ALERT_TESTS = Path(__file__).with_name("alerts_test.yml")


def make_secrets(folder):
    subprocess.run([DEPLOY / "image/make-secrets", folder], check=True)
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.fixture
def compose_cluster(tmp_path):
    make_secrets(tmp_path)
    text = (DEPLOY / "compose/cluster.toml").read_text().replace("/secrets/", f"{tmp_path}/")
    (tmp_path / "cluster.toml").write_text(text)
    return load_cluster(tmp_path / "cluster.toml")


@pytest.mark.parametrize(("name", "parents"), [("flat", 0), ("tiered", 2)])
def test_the_examples_are_valid_and_stay_on_loopback(name, parents):
    cluster = load_cluster(DEPLOY / f"{name}.toml")
    assert len({edge.parent for edge in cluster.edges} - {None}) == parents
    assert all(port.is_loopback for node in cluster.nodes for port in node.endpoints().values())


def test_secrets_are_made_once_and_differ_between_deployments(tmp_path_factory):
    here, there = tmp_path_factory.mktemp("here"), tmp_path_factory.mktemp("there")
    first = make_secrets(here)
    assert make_secrets(here) == first
    assert not set(make_secrets(there).values()) & set(first.values())


def test_compose_runs_and_scrapes_each_node_of_its_cluster_file(compose_cluster):
    for node in compose_cluster.nodes:
        Trust(compose_cluster.settings).check_exposure(node)
        assert SERVICES[node.name]["command"].endswith(f"--node {node.name}")
        assert {port.host for port in node.endpoints().values()} == {node.name}
    for job in yaml.safe_load((SHIPPED / "prometheus.yml").read_text())["scrape_configs"]:
        nodes = nodes_by_job(compose_cluster)[job["job_name"]]
        assert job["static_configs"] == [{"targets": [str(node.admin) for node in nodes]}]


def test_compose_pins_its_images_and_publishes_only_on_loopback():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    for service in SERVICES.values():
        name, tag = service["image"].split(":")
        assert tag == version if name == "coopcache" else tag.count(".") == 2
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        for source in (volume.split(":")[0] for volume in service.get("volumes", ())):
            assert not source.startswith(".") or (ROOT / source).exists()


def test_compose_waits_out_a_drain(compose_cluster):
    for edge in compose_cluster.edges:
        grace = parse_duration(SERVICES[edge.name]["stop_grace_period"])
        assert grace > compose_cluster.limits.drain_timeout


def test_redis_has_a_purge_on_disk_before_it_answers():
    for command in (SERVICES["redis"]["command"], (DEPLOY / "kubernetes/redis.yaml").read_text()):
        assert "--appendonly yes --appendfsync always" in command


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze on PATH")
def test_systemd_accepts_the_units(tmp_path):
    for unit in (DEPLOY / "systemd").iterdir():
        text = unit.read_text().replace("/opt/coopcache/bin/coopcache", sys.executable)
        (tmp_path / unit.name.replace("@", "@n1")).write_text(text)
    verify = ["systemd-analyze", "verify", "--man=no", *tmp_path.iterdir()]
    done = subprocess.run(verify, capture_output=True, text=True)
    # An unknown key is only a warning, and the machine's own units may draw some too.
    assert len(verify) == 7 and done.returncode == 0 and "coopcache" not in done.stderr, done.stderr


def test_no_panel_overlaps_another():
    assert DASHBOARDS
    for dashboard in DASHBOARDS:
        cells = [
            (grid["x"] + x, grid["y"] + y)
            for grid in (panel["gridPos"] for panel in dashboard["panels"])
            for x in range(grid["w"])
            for y in range(grid["h"])
        ]
        assert len(cells) == len(set(cells)) and max(cells)[0] < 24


def test_every_alert_is_tested_and_documented():
    (group,) = yaml.safe_load((SHIPPED / "alerts.yml").read_text())["groups"]
    cases = yaml.safe_load(ALERT_TESTS.read_text())["tests"]
    fired = {c["alertname"] for case in cases for c in case["alert_rule_test"] if c["exp_alerts"]}
    assert fired == {rule["alert"] for rule in group["rules"]}
    assert all(f"`{name}`" in (ROOT / "docs/monitoring.md").read_text() for name in fired)


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool on PATH")
def test_the_alerts_fire_when_they_should():
    done = subprocess.run(
        ["promtool", "test", "rules", ALERT_TESTS], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
