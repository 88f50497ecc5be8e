"""Playlists are compressed on both sides of an edge, and blocking reloads collapse."""

import gzip
import time
from contextlib import closing

import pytest

from tests.support.scripted_origin import Answer, MiB
from tests.support.viewer import finish
from tests.support.waiting import wait_for


def playlist(segments):
    return b"#EXTM3U\n" + b"".join(b"#EXTINF:2.0,\nsegment-%d.ts\n" % n for n in range(segments))


LONG = playlist(3000)


def compressing(spoil=lambda packed: packed):
    def tweak(request, answer):
        if "gzip" in request.headers["Accept-Encoding"] and answer.status != 304:
            headers = answer.headers | {"Content-Encoding": "gzip", "Vary": "Accept-Encoding"}
            del headers["Content-Length"]
            return Answer(answer.status, headers, spoil(gzip.compress(answer.body, 1)))
        return answer

    return tweak


@pytest.mark.parametrize("body", [LONG, playlist(50_000)], ids=["one chunk", "two chunks"])
def test_the_origin_sends_it_compressed_and_once(origin, edge, body):
    title = origin.add(body, name="a.m3u8", tweak=compressing())
    assert edge.get(title, Range="bytes=-20").body == body[-20:]
    got = edge.get(title)
    assert (got.body, got.headers["Content-Encoding"]) == (body, None)
    assert title.sent == len(gzip.compress(body, 1))
    assert edge.get(title, Cache_Control="no-cache").body == body
    assert title.sent == len(gzip.compress(body, 1))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda packed: packed[:-9],
        lambda packed: packed[:-8] + bytes(8),
        lambda packed: packed * 2,
        lambda _: gzip.compress(bytes(5 * MiB), 1),
    ],
    ids=["cut", "damaged", "two members", "huge"],
)
def test_one_that_cannot_be_unpacked_is_asked_for_plain(origin, lone, spoil):
    title = origin.add(LONG, name="a.mpd", tweak=compressing(spoil))
    assert lone.get(title).body == LONG
    assert [seen.headers["Accept-Encoding"] for seen in title.requests] == ["gzip", "identity"]


def test_viewers_who_accept_gzip_share_one_compression_of_each_version(origin, shared, edge):
    def compressions():
        return shared.metrics(edge.name)("coopcache_edge_compressions_total")

    title = origin.add(body := LONG + edge.name.encode(), {"Vary": "Origin"}, name="a.m3u8")
    before = compressions()
    for accepted in ("gzip", "br, GZIP;q=0.5", "*"):
        got = edge.get(title, Accept_Encoding=accepted)
        assert (gzip.decompress(got.body), got.headers["Content-Encoding"]) == (body, "gzip")
        assert len(got.body) < len(body) / 10
        assert got.headers["ETag"] == f"W/{title.headers['ETag']}"
        assert got.headers["Vary"] == "Origin, Accept-Encoding"
    assert (compressions() - before, len(title.requests)) == (1, 1)
    again = edge.get(title, Accept_Encoding="gzip", If_None_Match=got.headers["ETag"])
    assert (again.status, again.headers["ETag"]) == (304, got.headers["ETag"])
    for accepted in ("identity", "gzip;q=0, *", "br"):
        plain = edge.get(title, Accept_Encoding=accepted)
        assert (plain.body, plain.headers["Vary"]) == (body, "Origin, Accept-Encoding")
    assert edge.get(title, Accept_Encoding="gzip", Range="bytes=0-").body == body
    assert edge.get(title, Accept_Encoding="gzip", Range="bytes=3-9").body == body[3:10]
    title.replace(body + b"2")
    newer = edge.get(title, Accept_Encoding="gzip", Cache_Control="no-cache")
    assert (gzip.decompress(newer.body), compressions() - before) == (body + b"2", 2)


@pytest.mark.parametrize(
    ("name", "headers", "body", "coding"),
    [
        ("manifest", {"Content-Type": "application/dash+xml"}, LONG, "gzip"),
        ("a.m3u8", {"Cache-Control": "no-store"}, LONG, "gzip"),
        ("a.m3u8", {"Cache-Control": "max-age=60, no-transform"}, LONG, None),
        ("a.m3u8", {}, b"#EXTM3U\n", None),
        ("a.ts", {}, LONG, None),
    ],
    ids=["by type", "not stored", "no-transform", "tiny", "no playlist"],
)
def test_what_is_compressed(origin, lone, name, headers, body, coding):
    unsized = (lambda _, answer: answer.chunked()) if name == "a.m3u8" else None
    got = lone.get(origin.add(body, headers, name=name, tweak=unsized), Accept_Encoding="gzip")
    assert got.headers["Content-Encoding"] == coding
    assert (gzip.decompress(got.body) if coding else got.body) == body


@pytest.mark.parametrize(
    ("control", "folder", "collapses"),
    [
        (None, "", True),
        ("max-age=1", "", True),
        ("no-store", "", False),
        ("no-store", "/overruled", True),
        ("private", "/overruled", False),
    ],
)
def test_reloads_held_for_longer_than_their_life_collapse_if_they_may(
    origin, lone, gate, control, folder, collapses
):
    def held(request, answer):
        gate.wait(60)

    title = origin.add(
        LONG, {"Cache-Control": control}, name="live.m3u8", tweak=held, folder=folder
    )
    path = f"{title.path}?_HLS_msn=7&_HLS_part=2"
    waiting = [lone.begin(path)]
    wait_for(lambda: title.requests)
    waiting += [lone.begin(path) for _ in range(4)]
    time.sleep(1.05 if control == "max-age=1" else 0.55 * collapses)  # The hold outlasts the life.
    gate.set()
    for connection in waiting:
        with closing(connection):
            assert finish(connection.getresponse()).body == LONG
    assert [seen.target for seen in title.requests] == [path] * (1 if collapses else 5)
