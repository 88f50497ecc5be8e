"""Programs and files that were written for the release work on this tree."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.release import release_python, release_tree

pytestmark = pytest.mark.long
SURFACE = Path(__file__).with_name("surface.py")
THIS_PYTHON = [sys.executable, "-P"]
# As a program would read a cluster: by attribute, starting from the release's own fields.
READ_CLUSTER = """
import json, sys
from pathlib import Path
from coopcache.config import load_cluster

def read(value, like):
    if hasattr(type(value), "model_fields"):
        names = like or dict.fromkeys(type(value).model_fields)
        return {name: read(getattr(value, name), names[name]) for name in names}
    if isinstance(value, tuple):
        return [read(item, like and like[n]) for n, item in enumerate(value)]
    return str(value.get_secret_value() if hasattr(value, "get_secret_value") else value)

print(json.dumps(read(load_cluster(Path(sys.argv[1])), json.loads(sys.argv[2]))))
"""
EVERY_KEY = """
[cluster]
version = 1
policy = "pa"
chunk_size = "2MiB"
plan_interval = "20s"
report_interval = 3
state_dir = "kept"
redis = "redis://127.0.0.1:6379/1"
secret = { file = "cluster.secret" }
tls = { ca = "ca.pem", cert = "node.pem", key = "node.key" }
allow_unauthenticated = true
log_level = "WARNING"

[[origin]]
url = "https://video.example.org/base/"
prefix = "/films/"
strip_prefix = true
host = "films.example.org"
ca = "origin.pem"
lifetimes = [{ pattern = "*.ts", ttl = "1h" }]
ignore_query = ["utm_*"]
validator = "etag"
drop_cookies = true
signing_key = "${COOPCACHE_SECRET}"
connect_timeout = "2s"
read_timeout = "1m"

[[edge]]
name = "top"
listen = 8000
peer = "[::1]:8100"
capacity = 0

[[edge]]
name = "e1"
bind = "0.0.0.0"
listen = "e1.example.org:443"
peer = "e1.example.org:8101"
admin = "e1.example.org:8201"
capacity = "2GB"
iccb_up = "5Mbit/s"
iccb_down = "2MiB/s"
iccb_burst = "8MiB"
parent = "top"
address = "0001.0002.0003.0004"
store = "disk"
access_log = "access.log"
tls = { cert = "viewers.pem", key = "viewers.key" }

[[qos]]
prefix = "/films/"
bounds = { e1 = 1 }
paths = ["/films/a.mp4"]
"""


def run(python, *arguments):
    done = subprocess.run([*python, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def surfaces():
    return [json.loads(run(python, SURFACE)) for python in (release_python(), THIS_PYTHON)]


def takes_every_call(old, new):
    by_name = {each["name"]: each for each in new}
    for position, was in enumerate(old):
        now = by_name.pop(was["name"], None)
        if now is None or now["needed"] > was["needed"]:
            return False
        if was["kind"] != "KEYWORD_ONLY" and (new.index(now), now["kind"]) != (
            position,
            was["kind"],
        ):
            return False
    return not any(added["needed"] for added in by_name.values())


@pytest.mark.parametrize("part", ["python", "flags", "settings", "messages"])
def test_all_that_the_release_documents_is_still_there(surfaces, part):
    old, new = (surface[part] for surface in surfaces)
    broken = {
        name: (was, new.get(name))
        for name, was in old.items()
        if name not in new
        or not (takes_every_call(was, new[name]) if isinstance(was, list) else was == new[name])
    }
    assert len(old) > 50 and not broken


@pytest.mark.parametrize("page", ["placement", "planning", "simulator", "testbed", "traces"])
def test_the_examples_in_the_releases_manual_run(page):
    text = (release_tree() / f"docs/{page}.md").read_text()
    [example] = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    printed = run(THIS_PYTHON, "-c", example)
    if page in ("placement", "planning"):  # Policies and workloads may improve; optima cannot.
        assert printed == run(release_python(), "-c", example)


def test_cluster_files_mean_what_they_did(tmp_path, monkeypatch):
    for name in ("SECRET", "REDIS_PASSWORD"):
        monkeypatch.setenv(f"COOPCACHE_{name}", "only-for-this-test")
    monkeypatch.setenv("COOPCACHE_ORIGIN", "https://video.example.org")
    (tmp_path / "cluster.secret").write_text("only-for-this-test\n")
    (tmp_path / "cluster.toml").write_text(EVERY_KEY)
    shipped = ("flat.toml", "tiered.toml", "kubernetes/cluster.toml")
    for file in (
        tmp_path / "cluster.toml",
        *(release_tree() / "deploy" / name for name in shipped),
    ):
        was = run(release_python(), "-c", READ_CLUSTER, file, "null")
        assert json.loads(run(THIS_PYTHON, "-c", READ_CLUSTER, file, was)) == json.loads(was)
