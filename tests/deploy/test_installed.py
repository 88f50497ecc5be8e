"""The package as a user installs it, run away from the checkout. The git URL gives HEAD."""

import itertools
import json
import os
import re
import subprocess
import sys
import zipfile

import pytest

from coopcache.cli import COMMANDS
from coopcache.config import load_cluster
from testbed.cluster_file import write_cluster_file
from testbed.origin.process import running_origin
from testbed.origin.synthetic import object_path
from tests.support.checkout import ROOT
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(900)]
PACKAGES = ("coopcache", "controller", "edge_node", "mapping_server", "testbed")
NEED_NO_EXTRA = {"edge", "mapping-server", "up", "check", "status", "locate", "purge", "preload"}
NEED_NO_EXTRA |= {"sign", "origin"}
ENVIRONMENT = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}


def run(*command, cwd, check=True):
    done = subprocess.run(command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done


def install(folder, requirement):
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    run("venv/bin/pip", "install", "-c", ROOT / "constraints.txt", requirement, cwd=folder)
    return folder / "venv/bin/coopcache"


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """Building in the checkout could pack what an earlier build left there."""
    folder = tmp_path_factory.mktemp("clone")
    run("git", "clone", ROOT, ".", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(clone):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", "dist", ".", cwd=clone)
    (built,) = clone.glob("dist/*.whl")
    return built


def test_the_wheel_holds_every_file_of_the_packages(clone, wheel):
    tracked = set(run("git", "ls-files", *PACKAGES, cwd=clone).stdout.splitlines())
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == tracked


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs(source, wheel, tmp_path):
    # Older releases of pip refuse a git URL with no host.
    url = (
        wheel.as_uri()
        if source == "wheel"
        else ROOT.as_uri().replace("file://", "git+file://localhost")
    )
    coopcache = install(tmp_path, f"coopcache[demo] @ {url}")
    result = json.loads(run(coopcache, "demo", "--duration", "10s", "--json", cwd=tmp_path).stdout)
    cooperating = result["with_cooperation"]
    assert cooperating["peer_bytes"] > 0 and result["without_cooperation"]["peer_bytes"] == 0
    assert cooperating["iccb_used_bytes"] <= cooperating["iccb_allowed_bytes"]
    print(f"\nfrom {source}: {result['origin_bytes_saved']:.0%} of the origin's bytes saved")


@pytest.fixture(scope="module")
def plain(wheel, tmp_path_factory):
    return install(tmp_path_factory.mktemp("plain"), wheel)


def command_lines(commands):
    for name, command in commands.items():
        if isinstance(command.target, dict):
            yield from (f"{name} {rest}" for rest in command_lines(command.target))
        else:
            yield name


def test_with_no_extras_a_command_loads_or_names_its_extra(plain, tmp_path):
    loaded = set()
    for line in command_lines(COMMANDS):
        done = run(plain, *line.split(), "--help", cwd=tmp_path, check=False)
        if done.returncode:
            assert re.fullmatch(r"error: .*pip install .*\[\w+\].*\n", done.stderr), line
        else:
            loaded.add(line)
    assert loaded >= NEED_NO_EXTRA and "demo" not in loaded


def test_with_no_extras_edges_and_a_mapping_server_cooperate(plain, tmp_path):
    with running_origin() as origin:
        file = write_cluster_file(tmp_path, origin.url, controllers=0, policy="lru")
        first, second = (Viewer(f"http://{edge.listen}") for edge in load_cluster(file).edges)
        command = [plain, "up", file, "--quiet"]
        with subprocess.Popen(command, cwd=tmp_path, env=ENVIRONMENT, stdout=subprocess.PIPE) as up:
            try:
                assert any(line.startswith(b"ready") for line in up.stdout)
                paths = (object_path(f"{n}.mp4", 1000) for n in itertools.count())
                wait_for(lambda: first.get(p := next(paths)) and second.get(p).source == "peer")
            finally:
                up.terminate()
