"""`coopcache simulate` as a newcomer runs it."""

import json

import pytest
import typer
from typer.testing import CliRunner

from testbed.simulator.command import simulate
from tests.support.trace_formats import View, write

MIB = 2**20


def run(*arguments):
    app = typer.Typer()
    app.command()(simulate)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.mark.parametrize(("form", "least"), [("combined", 0), ("s3", 0.8)])
def test_ranges_without_offsets_give_a_range_of_answers(tmp_path, form, least):
    """S3 logs the object's size, and 500 MiB of ranges must overlap in a film of 100."""
    views = [View(n, length=MIB, offset=n % 100 * MIB, size=100 * MIB) for n in range(500)]
    options = ["--trace", write(tmp_path / "a.log", form, views), "--policy", "sibling-lru"]
    options += ["--capacity", "1GiB", "--warmup", 0]
    result = json.loads(run(*options, "--json"))["policies"]["sibling-lru"]
    assert result["byte_hit_ratio_range"] == [least, 0.998]
    assert result["byte_hit_ratio"] == least
    text = run(*options)
    assert f"{100 * least:.1f} to 99.8" in text
    assert "does not say where 500 ranges began" in text


def test_what_was_understood_comes_first_and_a_toy_has_room(tmp_path):
    views = [View(60 * n, path=f"/{n % 3}", length=MIB) for n in range(12)]
    logs = [write(tmp_path / "a.log", "caddy", [*views, View(5, code=404)])]
    logs.append(write(tmp_path / "b\x1b.log", "caddy", views[:2]))
    assert run("--policy", "hash-lru", "--trace", *logs).splitlines()[:5] == [
        "Format    JSON lines (Caddy), 2 files",
        "Sites     2: a.log (12), b\\x1b.log (2)",
        "Period    2024-01-31 00:00:00 to 2024-01-31 00:11:00 UTC (11 minutes)",
        "Used      14 requests (14.0 MiB) for 3 objects (3.0 MiB)",
        "Left out  1 line: status 404 (1)",
    ]
    result = json.loads(run("--trace", tmp_path, "--policy", "independent-lru", "--json"))
    assert result["trace"]["left_out"] == {"status 404": 1}
    assert result["trace"]["end"] == "2024-01-31T00:11:00+00:00"
    assert result["policies"]["independent-lru"]["byte_hit_ratio"] == 1


def test_parallel_runs_give_what_one_process_does(coopcache):
    options = "--requests 400 --objects 100 --policy sibling-lru,hash-lru --capacity 3%,9% --json"
    assert coopcache("simulate", *options.split(), "--jobs", "3").stdout == run(*options.split())


@pytest.mark.long
def test_a_parallel_run_s_refusal_is_one_message(coopcache, tmp_path):
    log = write(tmp_path / "a.log", "csv", [View(0, length=2**44), View(1)])
    done = coopcache("simulate", "--trace", log, "--jobs", "2", "--chunk-size", "1KiB")
    assert done.returncode == 2
    assert "would take hours" in done.stderr and "Traceback" not in done.stderr
