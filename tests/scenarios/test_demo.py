import json
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from http.client import HTTPConnection

import pytest
from yarl import URL

from testbed.demo.verdict import print_verdict


@contextmanager
def demo(folder, *arguments):
    """Runs from an empty folder, which is also where it must keep and remove its own files."""
    folder.mkdir()
    with subprocess.Popen(
        [sys.executable, "-m", "coopcache", "demo", *arguments],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
    ) as process:
        try:
            yield process
        finally:
            process.kill()
    assert list(folder.iterdir()) == []


def read_until(stream, pattern):
    text = ""
    while not re.search(pattern, text):
        line = stream.readline()
        assert line, f"no {pattern!r} in {text!r}"
        text += line
    return text


def interrupt(process, folder):
    """Ctrl-C, twice over as the impatient do, after which no daemon may be left."""
    daemons = [int(file.read_text()) for file in folder.rglob("*.pid")]
    for _ in range(2):
        os.killpg(process.pid, signal.SIGINT)
    _, errors = process.communicate()
    assert "Traceback" not in errors
    assert len(daemons) >= 4
    for daemon in daemons:
        with pytest.raises(ProcessLookupError):
            os.kill(daemon, 0)
    return process.returncode


def get(url):
    url = URL(url, encoded=True)
    connection = HTTPConnection(url.host, url.port)
    connection.request("GET", url.raw_path)
    with connection.getresponse() as reply:
        return reply.read()


def test_cooperation_saves_origin_bytes_within_its_iccb(tmp_path, capsys):
    with demo(tmp_path / "run", "--duration", "2s", "--json", "--keep") as process:
        result = json.loads(read_until(process.stdout, r"\n}\n"))
        assert b"<title>coopcache" in get(result["status_page"])
        assert interrupt(process, tmp_path / "run") == 0

    alone, together = result["without_cooperation"], result["with_cooperation"]
    assert alone["served_bytes"] == together["served_bytes"] > 0
    assert together["origin_bytes"] < alone["origin_bytes"]
    assert alone["peer_bytes"] == 0 < together["iccb_used_bytes"] <= together["iccb_allowed_bytes"]
    for run in (alone, together):
        parts = run["local_bytes"] + run["peer_bytes"] + run["origin_bytes"]
        assert parts == pytest.approx(run["served_bytes"], rel=0.05)
    print_verdict(result, keep=False)
    assert f"by {result['origin_bytes_saved']:.0%}" in capsys.readouterr().out


@pytest.mark.long
def test_media_urls_serve_the_files_until_ctrl_c(tmp_path):
    (tmp_path / "films").mkdir()
    content = os.urandom(1_500_000)
    (tmp_path / "films/[red] été #1.MP4").write_bytes(content)
    with demo(tmp_path / "run", "--media", "../films") as process:
        urls = re.findall(r"http://\S+MP4", read_until(process.stdout, "Ctrl-C"))
        assert [get(url) == content for url in urls] == [True, True]
        assert interrupt(process, tmp_path / "run") == 0


def test_a_folder_with_no_video_is_bad_input(coopcache, tmp_path):
    result = coopcache("demo", "--media", tmp_path)
    assert result.returncode == 2
    assert "has no video" in result.stderr


@pytest.mark.long
def test_a_live_event_costs_a_copy_for_each_lone_cache(tmp_path):
    with demo(tmp_path / "run", "--live", "--duration", "4s", "--json") as process:
        result = json.loads(process.communicate()[0])
    assert result["without_cooperation"]["origin_copies"] == pytest.approx(4, rel=0.2)
    assert result["with_cooperation"]["served_bytes"] > 0


@pytest.mark.long
def test_the_linked_demo_stops_cleanly_in_mid_run(tmp_path):
    with demo(tmp_path / "run", "--links", "satellite", "--thin-peers") as process:
        page = re.search(r"http://\S+", read_until(process.stderr, r"Status page.*\n"))[0]
        assert b"<title>coopcache" in get(page)
        assert interrupt(process, tmp_path / "run") == 1
