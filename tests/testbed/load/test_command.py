import json
import os
import signal
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from coopcache.errors import BadInput, RunFailed
from testbed.load.command import load
from testbed.origin.process import running_origin
from testbed.ports import free_ports
from tests.support.browser import Browser
from tests.support.waiting import wait_for

MARKUP = "<img src=x><b>[red]"


@pytest.fixture(scope="module")
def origin():
    with running_origin() as origin:
        yield origin


def test_processes_replay_a_trace_and_agree_with_the_origin(coopcache, origin, tmp_path):
    trace = tmp_path / "trace.csv"
    rows = (f"{n},s{n % 3},/film {n % 7}?x,{1000 + n}\n" for n in range(100))
    trace.write_text("time,site,object,size\n" + "".join(rows))
    before = origin.stats().body_bytes
    options = ("--trace", trace, "--speed", 200, "--processes", 2, "--json")
    result = coopcache("load", "--target", origin.url, *options)
    summary = json.loads(result.stdout)
    assert (result.returncode, summary["requests"], summary["errors"]) == (0, 100, 0)
    assert summary["body_bytes"] == origin.stats().body_bytes - before == sum(range(1000, 1100))
    assert summary["seconds"] >= 99 / 200


def test_ctrl_c_ends_a_long_run_and_keeps_its_figures(origin):
    before = origin.stats().requests
    options = ["--target", origin.url, "--duration", "1h", "--rate", "50", "--size", "1kB"]
    with subprocess.Popen(
        [sys.executable, "-m", "coopcache", "load", *options, "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        process_group=0,
    ) as process:
        try:
            wait_for(lambda: origin.stats().requests > before, timeout=90)
        finally:
            os.killpg(process.pid, signal.SIGINT)
        out, err = process.communicate()
    summary = json.loads(out)
    assert (process.returncode, summary["interrupted"], summary["errors"]) == (0, True, 0)
    assert summary["requests"] > 0
    assert b"Traceback" not in err


def test_the_report_in_a_browser(coopcache, origin, tmp_path):
    report = tmp_path / f"{MARKUP}.html"
    targets = ("--target", origin.url, "--target", f"{origin.url}/&lt;i&gt;")
    playback = ("--bitrate", "8Mbit/s", "--size", "100kB", "--rate", 40, "--requests", 60)
    result = coopcache("load", *targets, *playback, "--report", report)
    assert result.returncode == 1
    assert "start-up delay" in result.stdout
    assert "is `coopcache origin` behind this target?" in result.stdout
    with Browser(tmp_path) as browser:
        browser.open(report.as_uri())
        assert browser.texts("dd")[0] == "60"
        assert f"{origin.url}/&lt;i&gt;" in browser.texts("td")
        assert "/&lt;i&gt;/synthetic/" in browser.texts(".fault")[0]
        assert MARKUP in browser.texts("footer")[0]
        assert browser.texts("img, script, i") == []
        lines = "Array.from(document.querySelectorAll('svg'), s => s.querySelector('polyline'))"
        widths = browser.evaluate(f"{lines}.map(line => line.getBBox().width)")
        assert len(widths) == 4
        assert min(widths) > 0
        browser.resize(400, 800)
        assert browser.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert (browser.requests, browser.errors) == ([report.as_uri()], [])


def failure(*arguments):
    app = typer.Typer()
    app.command()(load)
    return CliRunner().invoke(app, arguments).exception


@pytest.mark.parametrize(
    "mistake",
    [
        "--rate nan",
        "--rate 0",
        "--duration 0s",
        "--size 5parsecs",
        "--bitrate 4",
        "--processes 99",
        "--abandon 1.5",
        "--speed 2",
        "--requests -1",
        "--target ftp://127.0.0.1",
        "--target http://127.0.0.1:99999",
        "--report /no/such/folder/report.html",
        "--ca /no/such/file",
    ],
)
def test_a_bad_option_is_named(origin, mistake):
    error = failure("--target", origin.url, *mistake.split())
    assert isinstance(error, BadInput)
    assert str(error).startswith(mistake.split()[0])


def test_there_is_no_default_target():
    assert "--config FILE or --target URL" in str(failure())


def test_a_run_with_no_live_target_fails_at_once():
    error = failure("--target", f"127.0.0.1:{free_ports(1)[0]}", "--duration", "1h")
    assert isinstance(error, RunFailed)
    assert "no target answers" in str(error)
