"""The edge's own log, as a trace."""

import json

import pytest

from testbed.traces import read_trace
from tests.support.cluster import LiveCluster
from tests.support.release import run_release
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

RANGES = {"bytes=0-9": (0, 10), "bytes=700-": (700, 300), "bytes=-50": (950, 50)}


@pytest.fixture(scope="module")
def log(origin, tmp_path_factory):
    origins = [{"url": origin.url, "viewer_hosts": ["a.test", "www.a.test"]}, {"url": origin.url}]
    with LiveCluster(
        tmp_path_factory.mktemp("logged"),
        origins,
        edges=1,
        edge={"access_log": "access.log"},
        controllers=0,
        mapping_servers=0,
    ) as cluster:
        title, viewer = origin.add(bytes(1000)), Viewer(cluster.url("e1"))
        for host, asked in zip(("a.test", "WWW.a.test:80", "other.test"), RANGES, strict=True):
            assert viewer.get(title.path, Host=host, Range=asked).status == 206
        log = cluster.file.with_name("access.log")
        wait_for(lambda: log.read_text().count("\n") == 3)
    # Moved back a century, since a simulation needs requests at different times.
    first, *others = log.read_text().splitlines(keepends=True)
    log.write_text(first.replace("/20", "/19", 1) + "".join(others))
    return log


def test_it_has_each_range_s_offset_and_each_object_s_host(log):
    requests = read_trace(log).requests
    hosts = [requests.object_names[title].partition("/")[0] for title in requests.object]
    reads = sorted(zip(requests.offset, requests.length, hosts, strict=True))
    assert reads == [(0, 10, "a.test"), (700, 300, "a.test"), (950, 50, "*")]


@pytest.mark.long
def test_the_last_release_still_reads_it(log):
    done = run_release(
        "simulate", "--trace", log, "--policy", "lru", "--capacity", "100%", "--json"
    )
    result = json.loads(done.stdout)
    assert (result["requests"], result["capacity"]) == (3, 1000)
