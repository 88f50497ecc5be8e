import os
import pty
import signal
import socket
import stat
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from coopcache.config import load_cluster
from coopcache.errors import BadInput, RunFailed
from coopcache.operate.check import check
from coopcache.process.admin_client import fetch_json
from coopcache.process.trust import Trust
from testbed.cluster_file import edge_table, to_toml, write_cluster_file
from testbed.launcher import Launcher
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

ORIGIN = "http://127.0.0.1:9"
pytestmark = pytest.mark.skipif(not Path("/proc/self").exists(), reason="reads /proc")


@contextmanager
def running(folder, *arguments, **environment):
    """In a session of its own, by which all its descendants can be found."""
    with (folder / "stderr").open("w") as errors:
        process = subprocess.Popen(
            [sys.executable, "-m", "coopcache", *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            env=os.environ | environment,
            start_new_session=True,
        )
    with process:
        try:
            yield process
        finally:
            process.kill()


def survivors(process):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, _, session, *_ = path.read_text().rpartition(")")[2].split()
            if int(session) == process.pid and state != "Z":
                found.append(path.parent.name)
    return found


def status_of(file):
    cluster = load_cluster(file)
    with suppress(RunFailed):
        return fetch_json(Trust(cluster.settings), cluster.controllers[0].admin, "/status")
    return {}


def test_up_serves_restarts_what_dies_and_stops_on_a_signal(tmp_path, capsys):
    deep = "é " + "long" * 40
    file = write_cluster_file(tmp_path, ORIGIN, edges=1, mapping_servers=0, state_dir=deep)
    state = tmp_path / deep
    with running(tmp_path, "up", file) as up:
        assert up.stdout.readline().startswith("ready")
        wait_for(lambda: "e1 has attached" in (state / "c1.log").read_text())
        assert stat.S_IMODE((state / "_redis").stat().st_mode) == 0o700
        assert stat.S_IMODE((state / "_redis" / "redis.sock").stat().st_mode) == 0o600
        check(file)
        assert "already running: c1, e1" in capsys.readouterr().out
        with pytest.raises(BadInput, match="already up"), Launcher(file):
            pass
        for name in ("e1", "redis"):
            pid_file = state / f"{name}.pid"
            first = pid_file.read_text()
            os.kill(int(first), signal.SIGKILL)
            wait_for(lambda: pid_file.read_text() != first)  # noqa: B023
        wait_for(lambda: (state / "c1.log").read_text().count("e1 has attached") >= 2)
        wait_for(lambda: status_of(file)["redis"]["up"])
        up.send_signal(signal.SIGINT)
        assert up.wait(60) == 0
    wait_for(lambda: not survivors(up))
    assert not list(state.glob("*.pid"))
    errors = (tmp_path / "stderr").read_text()
    assert "e1 was killed by SIGKILL; restarting it" in errors and "c1: leading" in errors
    assert "Traceback" not in errors


def test_up_follows_its_file_reopens_logs_and_tells_systemd(tmp_path):
    file = write_cluster_file(tmp_path, ORIGIN, edges=2, controllers=0, mapping_servers=0)
    state, manager = tmp_path / "state", socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    manager.settimeout(60)
    manager.bind("")
    address = f"@{manager.getsockname()[1:].decode()}"
    with manager, running(tmp_path, "up", file, NOTIFY_SOCKET=address) as up:
        assert manager.recv(4096) == b"READY=1"
        first, good = (state / "e1.pid").read_text(), file.read_text()
        (state / "e1.log").rename(state / "e1.rotated")
        up.send_signal(signal.SIGUSR1)
        wait_for((state / "e1.log").exists)

        file.write_text(good.replace("capacity", "capacty"))
        up.send_signal(signal.SIGHUP)
        assert b"did you mean 'capacity'" in manager.recv(4096)
        wait_for(lambda: "e1: not reloaded" in (tmp_path / "stderr").read_text())

        file.write_text(good.rpartition("[[edge]]")[0] + to_toml({"edge": [edge_table("e3", {})]}))
        up.send_signal(signal.SIGHUP)
        assert manager.recv(4096) == b"STATUS=reloaded; started e3; stopped e2"
        assert sorted(path.stem for path in state.glob("*.pid")) == ["e1", "e3"]
        assert (state / "e1.pid").read_text() == first
        wait_for(lambda: "e1: reloaded" in (state / "e1.log").read_text())

        with Viewer(f"http://{load_cluster(file).edges[1].listen}").connect() as unfinished:
            unfinished.sendall(b"GET / HT")
            up.send_signal(signal.SIGTERM)
            assert manager.recv(4096).startswith(b"STOPPING=1")
            wait_for(lambda: "e1: stopped" in (state / "e1.log").read_text())
            assert up.poll() is None
            up.send_signal(signal.SIGTERM)
            assert up.wait(60) == 0
            assert unfinished.recv(100) == b""


@pytest.mark.long
def test_a_terminal_that_closes_stops_a_daemon(tmp_path):
    file = write_cluster_file(tmp_path, ORIGIN, edges=1, controllers=0, mapping_servers=0)
    window, terminal = pty.openpty()
    command = [sys.executable, "-m", "coopcache", "edge", "--config", file, "--node", "e1"]
    with subprocess.Popen(command, stderr=terminal) as edge:
        try:
            wait_for(lambda: b"serving" in os.read(window, 4096))
            os.close(window)
            edge.send_signal(signal.SIGHUP)
            assert edge.wait(60) == 0
        finally:
            os.close(terminal)
            edge.kill()


def test_nothing_outlives_an_up_that_is_killed(tmp_path):
    file = write_cluster_file(tmp_path, ORIGIN, policy="pa", plan_interval="100ms")
    with running(tmp_path, "up", file, "--node", "c1") as up:
        assert up.stdout.readline() == "ready: c1\n"
        wait_for(lambda: status_of(file)["plan"]["version"])
        os.kill(int((tmp_path / "state" / "c1.pid").read_text()), signal.SIGSTOP)
        assert len(survivors(up)) >= 5
        os.killpg(up.pid, signal.SIGKILL)
    wait_for(lambda: not survivors(up))


def test_a_port_in_use_is_one_message_and_starts_nothing(tmp_path, coopcache):
    file = write_cluster_file(tmp_path, ORIGIN)
    port = load_cluster(file).edges[1].listen.port
    with socket.create_server(("127.0.0.1", port)):
        result = coopcache("up", file)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert f"{port} (e2's listen): the port is already in use" in result.stderr
    assert not list((tmp_path / "state").glob("*.log"))


def test_a_daemon_that_cannot_start_is_quoted(tmp_path):
    file = write_cluster_file(
        tmp_path, ORIGIN, edges=[{"store": "cluster.toml"}], controllers=0, mapping_servers=0
    )
    with pytest.raises(BadInput, match=r"e1 cannot start: .*cluster\.toml"), Launcher(file):
        pass


def test_a_controller_started_by_hand_runs_its_own_redis_and_takes_it_along(tmp_path, capsys):
    file = write_cluster_file(tmp_path, ORIGIN, plan_interval="100ms")
    with running(tmp_path, "controller", "--config", file, "--node", "c1") as controller:
        wait_for(lambda: (status_of(file).get("redis") or {}).get("up"))
        check(file)
        assert "already running: c1\n" in capsys.readouterr().out
    wait_for(lambda: not survivors(controller))
