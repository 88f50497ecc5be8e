"""Lifetimes, revalidation, stale copies and invalidation."""

import pytest

from tests.support.scripted_origin import LONG_AGO, Answer, MiB, video
from tests.support.waiting import wait_for

ALREADY_STALE = {"Age": "100"}


@pytest.mark.parametrize(
    "fields", [{"Cache-Control": "max-age=1"}, {"Cache-Control": None, "Last-Modified": LONG_AGO}]
)
def test_a_live_playlist_keeps_advancing(origin, edge, fields):
    title = origin.add(b"segment 1", fields, name="live.m3u8")
    assert edge.beside.get(title).body == edge.get(title).body == b"segment 1"

    title.replace(b"segment 2")
    wait_for(lambda: edge.get(title).body == b"segment 2", timeout=10)


def test_a_segment_that_is_not_there_yet_is_not_remembered_as_missing(origin, edge):
    title = origin.add(b"segment", name="9.ts", tweak=lambda *_: Answer(404))
    assert edge.get(title).status == 404
    title.tweak = None
    assert edge.get(title).body == b"segment"


def test_a_hop_does_not_reset_age(origin, edge):
    title = origin.add(b"aged", {"Age": "100"})
    edge.beside.get(title)

    got = edge.get(title)
    assert 100 <= int(got.headers["Age"]) < 200
    assert got.headers.get_all("Via") == [f"1.1 {edge.name}"]


def test_the_fast_and_the_general_path_give_the_same_reply(origin, lone, held):
    title = origin.add(b"0123456789", {"Content-Type": "video/mp2t", "Link": "caf\xc3\xa9"})
    lone.get(title)
    held("lone", title, [0])
    for wanted in ({}, {"Range": "bytes=2-5"}):
        general = lone.get(title, Cache_Control="max-stale", **wanted)
        fast = lone.get(title, **wanted)
        timeless = [
            sorted(pair for pair in got.headers.items() if pair[0] not in ("Age", "Cache-Status"))
            for got in (fast, general)
        ]
        assert (fast.status, fast.body, timeless[0]) == (general.status, general.body, timeless[1])
        assert fast.cache_status[0] == general.cache_status[0] == "hit"


def test_conditional_requests_are_answered_from_the_cache(origin, lone):
    title = origin.add(b"cached", {"Last-Modified": LONG_AGO})
    etag = lone.get(title).headers["ETag"]

    assert lone.get(title, If_None_Match=f'"other", W/{etag}').status == 304
    assert lone.get(title, If_Modified_Since=LONG_AGO).status == 304
    assert lone.get(title, If_None_Match='"other"', If_Modified_Since=LONG_AGO).status == 200
    assert lone.get(title, If_Match='"other"').status == 412
    assert len(title.requests) == 1


def test_a_viewer_can_ask_for_a_fresh_or_a_cached_copy(origin, edge):
    title = origin.add(b"old")
    assert edge.get(title, Cache_Control="only-if-cached").status == 504
    edge.get(title)
    title.replace(b"new")

    assert edge.get(title).body == b"old"
    assert edge.get(title, Cache_Control="no-cache").body == b"new"


@pytest.mark.parametrize("failure", [Answer(503), Answer(200, {"Content-Length": "x"}, close=True)])
@pytest.mark.parametrize(
    ("directive", "served"),
    [
        ("public", True),
        ("stale-if-error=600", True),
        ("stale-if-error=5", False),
        ("must-revalidate", False),
    ],
)
def test_stale_copies_cover_for_a_failing_origin(origin, edge, failure, directive, served):
    title = origin.add(b"stale", {"Cache-Control": f"max-age=10, {directive}", **ALREADY_STALE})
    edge.get(title)
    title.tweak = lambda *_: failure

    got = edge.get(title)
    assert got.body == b"stale" if served else got.status in (502, 503)


def test_stale_while_revalidate_answers_at_once_and_refreshes_behind(origin, lone, gate):
    fields = {"Cache-Control": "max-age=10, stale-while-revalidate=600", **ALREADY_STALE}
    title = origin.add(b"old", fields)
    lone.get(title)
    title.replace(b"new")
    title.tweak = lambda *_: gate.wait(30) and None

    assert lone.get(title).body == b"old"
    gate.set()
    wait_for(lambda: lone.get(title).body == b"new")


def test_an_unsafe_method_passes_through_and_invalidates(origin, edge):
    title, named = origin.add(b"old"), origin.add(b"old")
    for each in (title, named):
        edge.beside.get(each)
        edge.get(each)
        each.replace(b"new")
    title.headers["Location"] = named.path

    assert edge.get(title, "PUT", video(MiB)).status == 200
    assert edge.get(title, "POST", iter([b"in ", b"pieces"])).status == 200
    assert [request.body for request in title.requests[-2:]] == [video(MiB), b"in pieces"]
    assert edge.get(title).body == edge.get(named).body == b"new"


@pytest.mark.parametrize("method", ["POST", "PUT"])
def test_a_write_survives_an_origin_that_closes_its_idle_connections(origin, lone, method):
    def close_as_it_arrives(request, answer):
        if request.reused:
            raise ConnectionResetError

    title = origin.add(b"done", tweak=close_as_it_arrives)
    for _ in range(2):
        lone.get(origin.add(b"leaves a connection idle"))
        assert lone.get(title, method, b"data").body == b"done"
    assert [request.body for request in title.requests] == [b"data"] * 2


def test_an_origin_can_be_mounted_under_a_prefix_with_its_own_host_and_lifetimes(origin, lone):
    title = origin.add(b"data", {"Cache-Control": None}, name="a.bin", folder="/base")
    path = title.path.replace("/base", "/mounted")

    assert lone.get(path).body == lone.get(path).body == b"data"
    assert [request.headers["Host"] for request in title.requests] == ["video.example"]
    assert lone.get("/mounted../secret").status == 400
