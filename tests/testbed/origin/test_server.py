import http.client
import os
import socket
from contextlib import closing

import pytest

from testbed.origin.process import running_origin
from testbed.origin.synthetic import Content
from testbed.scrape import Metrics
from tests.support.waiting import wait_for

FILM = Content("/synthetic/1500000/film").read()
HUGE = f"/synthetic/{20 * 2**30}/huge"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("origin")
    media = root / "media"
    (media / "hls").mkdir(parents=True)
    for name in ("film é.mp4", "hls/a.m3u8", "hls/a.ts", ".env", "../outside"):
        (media / name).write_bytes(FILM)
    (media / "out").symlink_to(root / "outside")
    (media / "in.mp4").symlink_to("film é.mp4")
    (media / "loop").symlink_to("loop")
    os.mkfifo(media / "pipe")
    return media


@pytest.fixture(scope="module")
def origin(folder):
    with running_origin(folder) as origin:
        yield origin


@pytest.fixture
def ask(origin):
    def ask(path, headers=(), method="GET"):
        with closing(http.client.HTTPConnection("127.0.0.1", origin.port)) as connection:
            connection.request(method, path, headers=dict(headers))
            reply = connection.getresponse()
            reply.body = reply.read()
            return reply

    return ask


@pytest.mark.parametrize(
    ("path", "media_type"),
    [
        ("/film%20%C3%A9.mp4?any=query", "video/mp4"),
        ("/in.mp4", "video/mp4"),
        ("/hls/a.m3u8", "application/vnd.apple.mpegurl"),
        ("/hls/a.ts", "video/mp2t"),
        ("/synthetic/1500000/film", "application/octet-stream"),
    ],
)
def test_objects_are_typed_cacheable_and_open_to_any_page(ask, path, media_type):
    reply = ask(path)
    assert (reply.status, reply.body, reply.headers["Content-Type"]) == (200, FILM, media_type)
    assert reply.headers["Cache-Control"] == "public, max-age=2592000"
    assert reply.headers["Access-Control-Allow-Origin"] == "*"


@pytest.mark.parametrize(
    "path",
    ["/../outside", "/%2e%2e%2foutside", "/out", "/.env", "/loop", "/pipe", "/hls", "/", "/a%00"],
)
def test_only_visible_files_inside_the_folder_are_served(ask, path):
    assert ask(path).status == 404


@pytest.mark.parametrize(
    ("asked", "status", "part"),
    [
        ("0-0", 206, slice(1)),
        ("70000-", 206, slice(70_000, None)),
        ("-10", 206, slice(-10, None)),
        ("-9999999", 206, slice(None)),
        ("1499999-9999999", 206, slice(-1, None)),
        ("1500000-", 416, slice(0)),
        ("-0", 416, slice(0)),
        ("9-5", 200, slice(None)),
        ("0-1,5-6", 200, slice(None)),
    ],
)
def test_ranges(ask, asked, status, part):
    reply = ask("/in.mp4", {"Range": f"bytes={asked}"})
    assert (reply.status, reply.body) == (status, FILM[part])


def test_a_range_deep_in_a_huge_object(ask):
    size = Content(HUGE).size
    reply = ask(HUGE, {"Range": "bytes=-100000"})
    assert reply.headers["Content-Range"] == f"bytes {size - 100_000}-{size - 1}/{size}"
    assert reply.body == Content(HUGE).read(size - 100_000)


def test_validators(ask, folder):
    (folder / "news").write_text("first")
    headers = ask("/news", method="HEAD").headers
    tag, date = headers["ETag"], headers["Last-Modified"]
    assert ask("/news", {"If-None-Match": f'"x", W/{tag}'}).status == 304
    assert ask("/news", {"If-Modified-Since": date}).status == 304
    assert ask("/news", {"If-Range": tag, "Range": "bytes=1-"}).body == b"irst"
    (folder / "news").write_text("second")
    assert ask("/news", {"If-None-Match": tag}).body == b"second"
    assert ask("/news", {"If-Range": tag, "Range": "bytes=1-"}).body == b"second"
    assert ask("/news", {"If-Match": tag}).status == 412


def test_other_methods(ask):
    assert ask("/in.mp4", method="OPTIONS").headers["Access-Control-Allow-Headers"] == "*"
    assert ask("/in.mp4", method="PUT").status == 405


def test_counts_are_of_body_bytes_only(ask, origin):
    before = origin.stats()
    ask("/in.mp4")
    ask(HUGE, {"Range": "bytes=5-14"})
    ask(HUGE, method="HEAD")
    ask("/missing")
    after = origin.stats()
    assert after.requests - before.requests == 4
    assert after.body_bytes - before.body_bytes == len(FILM) + 10
    metrics = Metrics(ask("/metrics").body.decode())
    assert metrics("coopcache_origin_sent_bytes_total") == after.body_bytes


def test_a_client_that_leaves_is_not_charged_for_the_rest(origin):
    before = origin.stats().body_bytes
    with socket.create_connection(("127.0.0.1", origin.port)) as client:
        client.sendall(f"GET {HUGE} HTTP/1.1\r\nHost: x\r\n\r\n".encode())
        wait_for(lambda: origin.stats().body_bytes > before)
    assert origin.stats().body_bytes - before < 64 * 2**20


def test_a_port_in_use_is_bad_input(coopcache, origin):
    result = coopcache("origin", "--listen", origin.port)
    assert result.returncode == 2
    assert "already in use" in result.stderr
