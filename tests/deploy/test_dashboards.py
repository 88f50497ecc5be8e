"""Every dashboard query and alert, on a real Prometheus that scrapes a loaded cluster."""

import re
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest
import trustme

from testbed.load import replay
from testbed.origin.process import running_origin
from testbed.workloads import Workload, generate
from tests.support.certificates import write_pair
from tests.support.checkout import ROOT
from tests.support.cluster import LiveCluster
from tests.support.dashboards import DASHBOARDS, expand, targets, without_data
from tests.support.prometheus import running_prometheus
from tests.support.waiting import wait_for

pytestmark = pytest.mark.deploy
LEAF = {"parent": "top", "iccb_up": "256KiB/s", "iccb_down": "256KiB/s"}
VIEWS = generate(Workload(requests=600, sites=2, objects=300, shift=2, size=32 * 1024, rate=200))


@pytest.fixture(scope="module", params=["adaptive", "pa"])
def watched(request, tmp_path_factory):
    folder, policy = tmp_path_factory.mktemp(request.param), request.param
    with ExitStack() as stack:
        origin = stack.enter_context(running_origin())
        tls = write_pair(folder, trustme.CA(), "127.0.0.1")
        live = LiveCluster(
            folder,
            origin.url,
            edges=[LEAF, LEAF, {"name": "top", "iccb_up": 0, "iccb_down": 0, "tls": tls}],
            edge={"capacity": "2MiB"},
            controllers=2,
            mapping_servers=2,
            policy=policy,
            chunk_size="32KiB",
            plan_interval="1s",
            secret="only-for-this-test",
        )
        prometheus = stack.enter_context(running_prometheus(folder, live.cluster))
        stack.enter_context(live)
        wait_for(lambda: prometheus.query("sum(up) == 7"), timeout=60, what="the first scrapes")

        def load():
            assert replay(VIEWS, [live.url("e1"), live.url("e2")]).errors == 0

        load()
        yield SimpleNamespace(live=live, prometheus=prometheus, policy=policy, load=load)


def test_every_query_returns_data(watched):
    missing = []

    def answered():
        watched.load()
        missing[:] = without_data(watched.prometheus, watched.policy)
        return not missing

    with suppress(AssertionError):
        wait_for(answered, timeout=60)
    assert answered(), missing


def test_every_query_is_run_under_some_policy():
    every = [target for board in DASHBOARDS for p in board["panels"] for target in p["targets"]]
    assert every and all(target in targets("adaptive") + targets("pa") for target in every)


def test_legends_name_labels_that_exist(watched):
    for target in targets(watched.policy):
        wanted = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
        series = watched.prometheus.query(expand(target))
        assert series and all(wanted <= labels.keys() for labels, _ in series), target


def test_the_edge_menu_lists_the_edges_and_narrows_the_panels(watched):
    menus = [v for d in DASHBOARDS for v in d["templating"]["list"] if v["name"] == "edge"]
    for menu in menus:
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", menu["query"]).groups()
        listed = watched.prometheus.api(f"label/{label}/values", **{"match[]": metric})
        assert listed == ["e1", "e2", "top"]
    named = {
        labels.get("instance")
        for target in targets(watched.policy)
        if "coopcache_edge_" in target["expr"]
        for labels, _ in watched.prometheus.query(expand(target, edge="e2"))
    }
    assert menus and named == {None, "e2"}


def exported(prometheus):
    names = prometheus.api("label/__name__/values")
    return {re.sub("_(bucket|count|sum)$", "", n) for n in names if n.startswith("coopcache_")}


def test_the_manual_lists_exactly_the_exported_metrics(watched):
    listed = set()
    for section in (ROOT / "docs/monitoring.md").read_text().split("\n### ")[1:]:
        prefix = re.search(r"`(coopcache_\w*)`", section)[1]
        listed |= {prefix + name for name in re.findall(r"^\| `(\w+)", section, re.MULTILINE)}
    assert listed == exported(watched.prometheus)


def test_alerts_use_real_metrics_and_notice_a_dead_node(watched):
    prometheus = watched.prometheus
    (group,) = prometheus.api("rules")["groups"]
    for rule in group["rules"]:
        assert rule["health"] == "ok", rule
        assert set(re.findall(r"coopcache_\w+", rule["query"])) <= exported(prometheus)
    assert not prometheus.query('ALERTS{alertstate="firing"}')
    watched.live.kill("m2")
    wait_for(lambda: prometheus.query('ALERTS{alertname="CoopcacheNodeDown", instance="m2"}'))
