"""The last release, built from git history, so that long tests can run it beside this tree."""

import io
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import pytest

from tests.support.checkout import ROOT
from tests.support.cluster import LiveCluster

COMMIT = "51ba176"
_kept = []


@cache
def release_tree():
    """The release's files, in a folder that lasts as long as this process."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", COMMIT], capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout's history lacks release {COMMIT}")
    folder = tempfile.TemporaryDirectory(prefix="coopcache-release-")
    _kept.append(folder)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name, filter="data")
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder.name], check=True)
    return Path(folder.name)


def release_python():
    """The start of a command line: this environment's Python, importing the release."""
    return ["env", f"PYTHONPATH={release_tree()}", sys.executable, "-P"]


def run_release(*arguments, timeout=120, **options):
    """Runs the release's `coopcache ARGUMENTS` to its end."""
    command = [*release_python(), "-m", "coopcache", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


class MixedCluster(LiveCluster):
    """Runs the nodes named in `old` from the release. The file may use only the release's keys."""

    def __init__(self, folder, origin, *, old, **arguments):
        super().__init__(folder, origin, **arguments)
        self.old = set(old)

    def upgrade(self, *names):
        self.old -= set(names)
        self.restart(*names)

    def _program(self, name):
        if name in self.old:
            return [*release_python(), "-m", "coopcache"]
        return super()._program(name)
