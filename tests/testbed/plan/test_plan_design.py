"""`coopcache plan design`, its instance files, and the cluster files that it writes."""

import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest

from coopcache.config import load_cluster
from coopcache.errors import BadInput
from testbed.launcher import Launcher
from testbed.origin.process import running_origin
from testbed.origin.synthetic import object_path
from testbed.plan.design import Algorithm, design
from testbed.plan.random_instances import random_design
from testbed.ports import free_ports
from tests.support.waiting import wait_for

CLEAN = """{"sites": [
{"name": "a", "fixed_cost": 20, "capacity": 1.5, "origin_cost": 4},
{"name": "b", "fixed_cost": 10, "capacity": 0.5, "origin_cost": 3},
{"name": "c", "fixed_cost": 900, "capacity": 9, "origin_cost": 1}], "objects": [
{"name": "/x.mp4", "size": 1.5},
{"name": "é", "size": 0.5}], "clients": [
{"name": "u", "cost": {"a": 2, "c": 1}, "demand": {"/x.mp4": 30, "é": 2}},
{"name": "v", "cost": {"a": 5, "b": 1}, "demand": {"é": 20}}]}"""
COST = (20 + 10) + (46 * 2 + 10 * 1) + 1 * 4


@pytest.fixture
def plan(tmp_path, capsys):
    def run(content=CLEAN, **options):
        path = tmp_path / "instance.json"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        design(path, json=True, **options)
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("algorithm", Algorithm)
def test_each_algorithm_gives_the_whole_answer(plan, algorithm):
    result = plan(algorithm=algorithm)
    assert (result["cost"], result["open"]) == (COST, ["a", "b"])
    assert result["holds"] == {"a": ["/x.mp4"], "b": ["é"]}
    assert result["assignment"] == {"u": "a", "v": "b"}
    assert result["status"] == ("feasible" if algorithm is Algorithm.GREEDY else "optimal")


def test_at_the_time_limit_the_gap_left_is_reported(plan):
    result = plan(algorithm=Algorithm.MILP, time_limit="0")
    assert result["status"] == "time limit"
    assert result["gap"] == pytest.approx(1 - result["lower_bound"] / result["cost"])
    assert result["gap"] > 0


def test_progress_is_shown_and_ctrl_c_gives_the_best_so_far(tmp_path):
    case = random_design(np.random.default_rng(0), 3, 100, 30, own_tastes=True).instance
    keys = ("fixed_cost", "capacity", "origin_cost")
    document = {
        "sites": [{"name": j} | {key: getattr(case, key)[j] for key in keys} for j in range(3)],
        "objects": [{"name": k, "size": size} for k, size in enumerate(case.size)],
        "clients": [
            {"name": i, "cost": dict(enumerate(case.link_cost[i])), "demand": dict(enumerate(row))}
            for i, row in enumerate(case.demand)
        ],
    }
    (path := tmp_path / "hard.json").write_text(json.dumps(document))
    command = [sys.executable, "-m", "coopcache", "plan", "design", path, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "--algorithm", "benders"], **pipes) as process:
        assert any("lower bound" in line for line in process.stderr)
        os.kill(process.pid, signal.SIGINT)
        result = json.loads(process.communicate()[0])
    assert (process.returncode, result["status"]) == (0, "interrupted")
    assert 0 < result["lower_bound"] < result["cost"]


SAME = {
    "utf-16": CLEAN.encode("utf-16"),
    "upper case": CLEAN.upper(),
    "camel case": CLEAN.replace("fixed_cost", "fixedCost"),
    "references in another case": CLEAN.replace('"a": 2', '" A": 2'),
    "decomposed accents": CLEAN.replace('"é": 20', '"e\u0301": 20'),
    "numbers as text": CLEAN.replace("1.5", '"1,5"').replace("30", '"3e1"'),
    "null for no link": CLEAN.replace('"c": 1}', '"c": 1, "b": null}'),
}


@pytest.mark.parametrize("variant", SAME)
def test_a_file_as_people_save_it_gives_the_clean_result(plan, variant):
    assert plan(SAME[variant])["cost"] == COST


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"size": 0.5', '"size": -1', "line 6: object 'é': size is -1, which is negative"),
        ('"é": 20', '"é": NaN', "line 8: client 'v': demand of 'é' is NaN, which is not a number"),
        ('"name": "b"', '"name": "a"', "line 3: site 'a': duplicate name, first used on line 2"),
        ('"b": 1', '"d": 1', "line 8: client 'v': cost names the unknown site 'd'"),
        ('"b": 1', '"b": 1, "b": 2', "cost has a duplicate site 'b'"),
        ('{"a": 5, "b": 1}', "{}", "line 8: client 'v': no site can serve it"),
        ('{"a": 5, "b": 1}', "[5, 1]", "cost is a list; write it by site"),
        ('"capacity": 9, ', "", "line 4: site 'c': capacity is missing"),
        ('"capacity": 9', '"capacity": "9GB"', "not a number; .* with no unit"),
        ('"objects"', '"titles"', "objects is missing"),
    ],
)
def test_a_wrong_file_is_refused_with_the_place_and_the_cause(plan, old, new, message):
    with pytest.raises(BadInput, match=f"instance.json: .*{message}"):
        plan(CLEAN.replace(old, new))


def test_the_cluster_file_has_an_edge_for_each_open_site_and_pins_objects_named_by_path(
    plan, tmp_path
):
    plan(cluster=tmp_path / "c.toml", size_unit="1MiB", origin_url="http://127.0.0.1:9")
    cluster = load_cluster(tmp_path / "c.toml")
    assert {edge.name: edge.capacity for edge in cluster.edges} == {"a": 3 * 2**19, "b": 2**19}
    assert [(rule.paths, rule.bounds) for rule in cluster.qos] == [(("/x.mp4",), {"a": 0})]
    assert cluster.origins[0].url == "http://127.0.0.1:9"


def test_the_cluster_runs_and_fetches_what_the_design_holds_before_anyone_asks(plan, tmp_path):
    file, path = tmp_path / "c.toml", object_path("x.mp4", 5000)
    with running_origin() as origin:
        plan(CLEAN.replace("/x.mp4", path), cluster=file, origin_url=origin.url, first_port=1)
        ports = free_ports(6)
        text = re.sub(r':([1-6])"', lambda port: f':{ports[int(port[1]) - 1]}"', file.read_text())
        file.write_text(text.replace("[cluster]", '[cluster]\nplan_interval = "500ms"'))
        with Launcher(file, only=["c1", "a"]) as cluster:
            wait_for(lambda: cluster.admin("a", f"/locate?path={path}")["chunks"] == [0], 90)
        assert origin.stats().body_bytes >= 5000


def test_names_from_outside_become_valid_node_names_and_stay_text(plan, tmp_path):
    names = ["São Paulo", "Sao-Paulo", "sao paulo", "../..", "東京", "c1", "redis", "x" * 99]
    names += ['"\n[[edge]]\nname = "${HOME}', "\x7f\ud800"]
    path = '/${HOME}"\n\\'
    document = {
        "sites": [{"name": n, "fixed_cost": 1, "capacity": 1, "origin_cost": 1} for n in names],
        "objects": [{"name": path, "size": 1}],
        "clients": [{"name": n, "cost": {n: 1}, "demand": {path: 1}} for n in names],
    }
    edges = plan(json.dumps(document), cluster=tmp_path / "c.toml")["edges"]
    cluster = load_cluster(tmp_path / "c.toml")
    assert list(edges) == names
    assert [edge.name for edge in cluster.edges] == list(edges.values())
    assert list(edges.values())[:7] == [
        *("Sao-Paulo-2", "Sao-Paulo", "sao-paulo-3", "site", "site-2", "c1-2", "redis-2")
    ]
    assert cluster.qos[0].prefix == "/$%7BHOME%7D%22%0A%5C"


def test_an_existing_file_is_kept(plan, tmp_path):
    (tmp_path / "c.toml").write_text("mine")
    with pytest.raises(BadInput, match="exists"):
        plan(cluster=tmp_path / "c.toml")
    assert (tmp_path / "c.toml").read_text() == "mine"


@pytest.mark.parametrize(
    "option", [{"origin_url": "ftp://x"}, {"size_unit": "1PiB"}, {"first_port": 65534}]
)
def test_a_wrong_cluster_option_is_named_and_nothing_is_written(plan, tmp_path, option):
    with pytest.raises(BadInput, match=f"--{next(iter(option)).replace('_', '-')}: "):
        plan(cluster=tmp_path / "c.toml", **option)
    assert not (tmp_path / "c.toml").exists()
