import json

import pytest
import typer
from typer.testing import CliRunner

from coopcache.errors import BadInput
from testbed.bench.policies import Cell, draw, run_cell
from testbed.bench.simulator import simulator
from testbed.simulator import BASELINES, POLICIES
from testbed.simulator.command import simulate
from testbed.workloads import Workload

TRACE = "time,site,object\n0,a,x\n1,b,x\n2,a,x\n3,b,y\n"
SMALL = ("--requests", 400, "--objects", 100, "--policy", "independent-lru,sibling-lru")


def run(*arguments, command=simulate):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_a_trace_gives_each_policy_s_byte_hit_ratio(coopcache, tmp_path):
    (trace := tmp_path / "trace.csv").write_text(TRACE)
    options = "--capacity 200MiB --iccb-share 0.25 --iccb-burst 20MiB --warmup 0 --json"
    policies = "independent-lru,sibling-lru,pa,adaptive"
    done = coopcache("simulate", "--trace", trace, "--policy", policies, *options.split())
    results = json.loads(done.stdout)["policies"]
    assert [results[name]["byte_hit_ratio"] for name in policies.split(",")] == [
        0.25,
        0.5,
        0.5,
        0.5,
    ]


def test_a_sweep_has_a_run_for_each_pair_and_a_plot(tmp_path):
    plot = tmp_path / "new" / "sweep.png"
    output = run(
        *SMALL, "--capacity", "2MiB,10%", "--iccb-share", "0,50%", "--plot", plot, "--json"
    )
    runs = json.loads(output)["sweep"]
    assert [(one["capacity"] >> 20, one["iccb_share"]) for one in runs] == [
        (2, 0),
        (2, 0.5),
        (10, 0),
        (10, 0.5),
    ]
    borrowed = [one["policies"]["sibling-lru"]["served_bytes"]["peer"] for one in runs]
    assert borrowed[0] == borrowed[2] == 0 < borrowed[1] < borrowed[3]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_table_has_a_row_for_each_policy_and_a_column_for_parents():
    output = run(*SMALL, "--tier", "5:4MiB")
    assert all(word in output for word in ("independent-lru", "sibling-lru", "parent"))


@pytest.mark.parametrize(
    "arguments",
    [
        "--policy fifo",
        "--policy ,",
        "--capacity lots",
        "--capacity nan%",
        "--capacity 99999999PiB",
        "--iccb-share nan",
        "--iccb-share -1",
        "--iccb-burst 1KiB",
        "--chunk-size 0",
        "--warmup 1",
        "--tier 5",
        "--tier 0:1MiB",
        "--plan-interval 0",
        "--mapping-fails-at 2",
        "--plot out.txt",
        "--plot /dev/null/out.png",
        "--sites 0",
        "--size 1000GiB",
        "--trace some.csv",
        "--trace-option site=a",
    ],
)
def test_bad_input_names_the_option(arguments):
    with pytest.raises(BadInput, match=arguments.split()[0]):
        run(*SMALL, *arguments.split())


def test_a_trace_of_one_instant_is_refused_with_the_cause(tmp_path):
    (trace := tmp_path / "trace.csv").write_text("time,site,object\n5,a,x\n5,b,x\n")
    with pytest.raises(BadInput, match="span no time"):
        run("--trace", trace)


def test_the_policy_benchmark_measures_and_draws_a_cell(tmp_path):
    cell = run_cell("steady", Workload(requests=300, sites=2, objects=200), 0.01, 0.25)
    assert cell.ratios.keys() > {*BASELINES, "adaptive", "pooled-belady", "pa-true-popularity"}
    assert cell.ratios["pa-true-popularity"] > 0
    draw([cell], tmp_path / "cells.svg")
    assert "steady demand" in (tmp_path / "cells.svg").read_text()


@pytest.mark.parametrize(
    ("changes", "short"),
    [
        ({}, False),
        ({"hash-lru": 0.505}, False),
        ({"sibling-s3fifo": 0.52}, True),
        ({"pa": 0.52}, True),
        ({"pooled-belady": 0.7}, False),
    ],
)
def test_the_policy_benchmark_marks_where_an_online_policy_leads(changes, short):
    others = dict.fromkeys(POLICIES, 0.4)
    assert Cell("steady", 0.01, 0.25, others | {"adaptive": 0.5} | changes, False).is_short == short


def test_the_speed_benchmark_compares_with_independent_caches():
    output = run("--requests", 10_000, "--policy", "hash-lru", "--json", command=simulator)
    assert list(json.loads(output)["policies"]) == ["independent-lru", "hash-lru"]
