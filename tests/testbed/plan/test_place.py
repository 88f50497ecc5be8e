import json

import pytest
import typer
from typer.testing import CliRunner

from coopcache.errors import BadInput
from testbed.plan.place import place
from testbed.plan.place_solve import Algorithm

CLUSTER = """
origin = [{ url = "http://127.0.0.1:9000" }]
edge = [
  { name = "a", listen = 8001, peer = 8101, capacity = "2MiB", iccb_up = "1MiB/s" },
  { name = "b", listen = 8002, capacity = 0, iccb_down = "1MiB/s" },
]
"""


def run(options, *paths):
    app = typer.Typer()
    app.command()(place)
    arguments = [*options.split(), *map(str, paths)]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def test_the_documented_example():
    result = json.loads(run("--nodes 10 --objects 20000 --slots 200 --iccb-share 0.25 --json"))
    assert result["byte_hit_ratio"] == pytest.approx(0.1421 + 0.2165, abs=1e-4)
    assert result["byte_hit_ratio"] < result["upper_bound"] < 0.36
    assert result["shared_slots"] == 114


@pytest.mark.parametrize("algorithm", Algorithm)
def test_every_algorithm_is_within_its_bound_and_limits(algorithm):
    options = f"--algorithm {algorithm} --nodes 2 --objects 9 --slots 2 --parent-slots 1"
    result = json.loads(run(f"{options} --json"))
    assert 0 < result["byte_hit_ratio"] <= result["upper_bound"] < 1
    assert all(node["lent"] <= node["iccb_up"] * (1 + 1e-6) for node in result["nodes"])
    assert "Upper bound" in run(options)


def test_a_trace_on_a_cluster_file(tmp_path):
    (tmp_path / "c.toml").write_text(CLUSTER)
    trace, output = tmp_path / "t.csv", tmp_path / "out.json"
    trace.write_text("time,site,object,size\n0,a,x,2097152\n50,b,x,2097152\n99,a,y,1048576\n")
    options = ("--config", tmp_path / "c.toml", "--trace", trace, "--output", output)
    result = json.loads(run("--json", *options))
    assert (result["local"], result["peer"]) == pytest.approx((0.4, 0.4))
    assert json.loads(output.read_text())["nodes"] == {"a": {"x": [0, 1]}, "b": {}}
    trace.write_text("time,site,object\n0,elsewhere,x\n")
    with pytest.raises(BadInput, match="'elsewhere' is not an edge"):
        run("", *options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--zipf nan", "--zipf"),
        ("--iccb-share -1", "--iccb-share"),
        ("--chunk-size 0", "--chunk-size"),
        ("--capacity 1GiB --slots 3", "--slots does not go with --capacity"),
        ("--algorithm local-greedy-gen --costs 1,1", "three numbers"),
        ("--algorithm exact", "variables"),
        ("--objects 5 --output /", "cannot be written"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(BadInput, match=cause):
        run(options)
