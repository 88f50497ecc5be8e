"""An edge that is short of file descriptors keeps what it has stored."""

import http.client
import json
import os
import resource
from contextlib import ExitStack, closing, contextmanager

import pytest

from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, video
from tests.support.viewer import Viewer, finish
from tests.support.waiting import wait_for

ALONE = {"edges": 1, "controllers": 0, "mapping_servers": 0}


@pytest.fixture
def cluster(origin, tmp_path):
    with LiveCluster(tmp_path, origin.url, **ALONE) as cluster:
        yield cluster
        assert "Traceback" not in cluster.log("e1")


@pytest.fixture
def titles(origin, cluster):
    titles = [origin.add(video(40 * KiB, seed)) for seed in range(30)]
    for title in titles:
        Viewer(cluster.url("e1")).get(title)
    wait_for(lambda: len(chunk_files(cluster)) == len(titles))
    cluster.restart("e1")
    return titles


def chunk_files(cluster):
    return list((cluster.folder / "e1" / "chunks").glob("*/*[0-9]"))


@contextmanager
def connected(endpoint):
    with closing(http.client.HTTPConnection(endpoint.host, endpoint.port, timeout=30)) as line:

        def ask(path, body=None, **headers):
            headers["Content-Type"] = "application/json"
            line.request("POST" if body else "GET", path, body and json.dumps(body), headers)
            with line.getresponse() as response:
                return finish(response)

        ask("/healthz", **{"Cache-Control": "only-if-cached"})
        yield ask


@contextmanager
def open_files_limited(pid, most):
    before = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (most, before[1]))
    yield
    resource.prlimit(pid, resource.RLIMIT_NOFILE, before)


def test_idle_files_are_closed_to_make_room_for_hits(cluster, titles):
    pid = cluster.pid("e1")
    with connected(cluster.node("e1").listen) as ask:
        highest = max(map(int, os.listdir(f"/proc/{pid}/fd")))
        with open_files_limited(pid, highest + 6):
            replies = [ask(title.path) for title in titles * 2]
    assert [got.body for got in replies] == [title.body for title in titles * 2]
    assert {got.cache_status[0] for got in replies} == {"hit"}


def test_with_no_descriptor_to_spare_hits_and_purges_fail_and_nothing_is_lost(cluster, titles):
    edge = cluster.node("e1")
    with (
        connected(edge.listen) as ask,
        connected(edge.admin) as order,
        open_files_limited(cluster.pid("e1"), 3),
    ):
        refused, purge = ask(titles[0].path), order("/purge", {"path": "/other/", "prefix": True})
    assert (refused.status, purge.status) == (503, 502)
    assert b"Too many open files" in refused.body
    assert b"Too many open files" in purge.body
    assert {Viewer(cluster.url("e1")).get(title).cache_status[0] for title in titles} == {"hit"}


def test_viewers_cannot_take_the_descriptors_that_chunks_need(origin, tmp_path):
    title = origin.add(video(40 * KiB))
    with LiveCluster(tmp_path, origin.url, only=[], **ALONE) as cluster, ExitStack() as stack:
        cluster.start("e1", wait=False)
        resource.prlimit(cluster.pid("e1"), resource.RLIMIT_NOFILE, (128, 128))
        cluster.wait_ready("e1")
        viewer = Viewer(cluster.url("e1"))
        ask = stack.enter_context(connected(cluster.node("e1").listen))
        for _ in range(63):
            stack.enter_context(viewer.connect())
        assert viewer.get(title).body == b"more than 64 connections\n"
        assert [ask(title.path).body for _ in range(2)] == [title.body] * 2
