"""Pinned and preloaded objects that are purged, replaced or withdrawn."""

import asyncio
import os
import re
from pathlib import Path

import pytest

from coopcache.errors import CommandError
from tests.support.cluster import LiveCluster
from tests.support.orders import purge
from tests.support.scripted_origin import MiB, ScriptedOrigin, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def origin():
    with ScriptedOrigin() as server:
        yield server


@pytest.fixture(scope="module")
def live(origin, tmp_path_factory):
    with LiveCluster(
        tmp_path_factory.mktemp("pins"),
        origin.url,
        edges=1,
        mapping_servers=0,
        edge={"capacity": "10MiB"},
        plan_interval="400ms",
        tables={"qos": [{"prefix": "/news/", "bounds": {"e1": 0}}]},
    ) as cluster:
        yield cluster


def held(live, title):
    return live.admin("e1", f"/locate?path={title.path}")["chunks"]


def test_a_withdrawn_pin_gives_its_room_to_the_next(origin, live):
    old, new = (origin.add(video(6 * MiB, seed), folder="/news") for seed in range(2))
    viewer = Viewer(live.url("e1"))
    viewer.get(old, Range="bytes=0-9")
    wait_for(lambda: len(held(live, old)) == 6)
    del origin.titles[old.path]
    asyncio.run(purge(live, old.path))

    viewer.get(new, Range="bytes=0-9")
    wait_for(lambda: len(held(live, new)) == 6, timeout=15)
    assert viewer.get(new).body == new.body
    assert new.sent == len(new.body)


def test_chunks_already_held_are_not_read_again(origin, tmp_path):
    title = origin.add(video(8 * MiB))
    with LiveCluster(tmp_path, origin.url, edges=1, controllers=0, mapping_servers=0) as live:

        def read_so_far():
            return int(
                re.search(r"rchar: (\d+)", Path(f"/proc/{live.pid('e1')}/io").read_text())[1]
            )

        live.admin("e1", "/preload", {"path": title.path})
        for path in live.folder.glob("e1/chunks/*/*"):
            with path.open("rb") as file:
                os.fsync(file)
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        before = read_so_far()
        live.admin("e1", "/preload", {"path": title.path})

        assert read_so_far() - before < MiB
        assert Viewer(live.url("e1")).get(title).body == title.body
        assert title.sent == len(title.body)


def test_a_preload_replaces_part_of_an_earlier_version(origin, live):
    title, viewer = origin.add(video(2 * MiB, "old")), Viewer(live.url("e1"))
    viewer.get(title, Range="bytes=0-9")
    title.replace(video(2 * MiB, "new"))

    preload = live.command("preload", title.path)
    assert preload.returncode == 0, preload.stdout
    assert held(live, title) == [0, 1]
    assert viewer.get(title).body == title.body


def test_a_preload_that_a_purge_ends_says_so(origin, live):
    def purge_at_the_second_chunk(_, answer):
        def pieces():
            yield title.body[:MiB]
            asyncio.run(purge(live, title.path))
            yield title.body[MiB:]

        answer.body = pieces()

    title = origin.add(video(2 * MiB), tweak=purge_at_the_second_chunk)

    assert "it was purged while it was fetched" in live.command("preload", title.path).stdout
    assert held(live, title) == []


@pytest.mark.long
def test_a_pin_outlasts_a_restart_with_less_capacity(origin, tmp_path):
    pinned, other = origin.add(video(MiB), folder="/news"), origin.add(video(12 * MiB))
    with LiveCluster(
        tmp_path,
        origin.url,
        edges=1,
        mapping_servers=0,
        edge={"capacity": "16MiB"},
        policy="pa",
        chunk_size="64KiB",
        plan_interval="400ms",
        tables={"qos": [{"prefix": "/news/", "bounds": {"e1": 0}, "paths": [pinned.path]}]},
    ) as live:
        wait_for(lambda: len(held(live, pinned)) == 16)
        Viewer(live.url("e1")).get(other)
        version = live.admin("e1")["plan_version"]
        wait_for(lambda: live.admin("e1")["plan_version"] > version + 2)
        live.file.write_text(live.file.read_text().replace("16MiB", "2MiB"))
        live.restart("e1")

        assert Viewer(live.url("e1")).get(pinned).body == pinned.body
        assert pinned.sent == len(pinned.body)


def test_a_preload_can_fetch_the_variant_that_browsers_ask_for(origin, live):
    title, site = origin.add(video(2 * MiB), {"Vary": "Origin"}), "https://player.example:8443"
    assert live.command("preload", title.path, "--header", f"origin:{site} ").returncode == 0

    got = Viewer(live.url("e1")).get(title, Origin=site)
    assert (got.cache_status[0], got.body) == ("hit", title.body)
    assert {request.headers["Origin"] for request in title.requests} == {site}


@pytest.mark.parametrize(
    ("name", "value"), [("Range", "bytes=0-1"), ("Origin", "a\r\nHost: b"), ("A B", "c"), ("A", "")]
)
def test_a_header_that_would_change_the_request_is_refused(origin, live, name, value):
    title = origin.add(b"segment")
    refused = live.command("preload", title.path, "--header", f"{name}: {value}")
    assert (refused.returncode, "--header: " in refused.stderr) == (2, True)
    with pytest.raises(CommandError, match="header"):
        live.admin("e1", "/preload", {"path": title.path, "headers": {name: value}})
    assert not title.requests
