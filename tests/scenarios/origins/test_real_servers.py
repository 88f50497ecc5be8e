"""ffmpeg plays from real servers, through a lone edge that is set up by its flags."""

import sys
import tempfile
import time
from pathlib import Path

import pytest

from testbed.bench.servers import running
from testbed.ports import free_ports
from tests.support import web_servers
from tests.support.media import frames, make_video
from tests.support.scripted_origin import Answer, video
from tests.support.viewer import Viewer

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def root():
    # Not pytest's folder, which only its owner may enter.
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        make_video(Path(name))
        yield Path(name)


def lone_edge(folder, origin, *flags, **environment):
    [port] = free_ports(1)
    folder.mkdir()
    command = ["env", *(f"{name}={value}" for name, value in environment.items()), sys.executable]
    command += ["-m", "coopcache", "edge", "--origin", origin, "--listen", str(port)]
    return running([*command, "--chunk-size", "64KiB", *flags], port, folder, None)


def plays(edge, root, write):
    expected = frames(root / "film.mp4")
    for path in ("film.mp4", "hls/index.m3u8"):
        assert frames(f"{edge.url}/{path}") == expected
    write("new.mp4", (root / "film.mp4").read_bytes())
    assert frames(f"{edge.url}/new.mp4") == expected
    viewer = Viewer(edge.url)
    assert viewer.get("/film.mp4").source == "local"
    # Each is begun within a second of being written and finished after it, at another phase.
    for number in range(6):
        write(f"{number}.ts", body := video(2_000_000, number))
        time.sleep(0.15 * number)
        assert viewer.get(f"/{number}.ts", Range="bytes=0-9").body == body[:10]
        time.sleep(1.1 - 0.15 * number)
        assert viewer.get(f"/{number}.ts").body == body


@pytest.mark.parametrize("server", [web_servers.nginx, web_servers.apache])
def test_a_web_server(root, tmp_path, server):
    with server(root, tmp_path) as origin, lone_edge(tmp_path / "edge", origin.url) as edge:
        plays(edge, root, lambda name, body: (root / name).write_bytes(body))
        assert Viewer(origin.url).get("/hls").headers["Location"] == f"{origin.url}/hls/"
        assert Viewer(edge.url).get("/hls").headers["Location"] == "/hls/"


def test_the_flags_of_a_lone_edge(origin, other, tmp_path):
    stored = other.add(b"film", {"Cache-Control": "no-store"})
    moved = Answer(302, {"Location": other.url + stored.path})
    film = origin.add(b"", name="a.mp4", tweak=lambda *_: moved)
    silent = origin.add(b"text", {"Cache-Control": None}, name="a.txt")
    [dead] = free_ports(1)
    flags = ["--backup", origin.url, "--follow-redirects", other.url.removeprefix("http://")]
    flags += ["--header", "X-Key: ${KEY}", "--response-header", "Access-Control-Allow-Origin: *"]
    flags += ["--lifetime", "*=1h", "--override", "*.mp4=1h"]
    with lone_edge(tmp_path / "edge", f"http://127.0.0.1:{dead}", *flags, KEY="hunter2") as edge:
        replies = [Viewer(edge.url).get(title) for title in (film, silent) * 2]
    assert [got.body for got in replies] == [b"film", b"text"] * 2
    assert {got.headers["Access-Control-Allow-Origin"] for got in replies} == {"*"}
    seen = [request.headers["X-Key"] for t in (film, silent, stored) for request in t.requests]
    assert seen == ["hunter2", "hunter2", None]


def test_a_private_bucket(root, tmp_path):
    def edge_with(name, secret_key):
        keys = {"AWS_ACCESS_KEY_ID": bucket.access_key, "AWS_SECRET_ACCESS_KEY": secret_key}
        return lone_edge(tmp_path / name, bucket.url, "--s3-region", "us-east-1", **keys)

    with web_servers.s3_bucket(tmp_path) as bucket:
        for file in (root / "film.mp4", *root.glob("hls/*")):
            bucket.put(str(file.relative_to(root)), file.read_bytes())
        bucket.put("a film.mp4", b"spaced")
        assert Viewer(bucket.url).get("/films/film.mp4").status == 403
        with edge_with("right", bucket.secret_key) as edge:
            plays(edge, root, bucket.put)
            assert Viewer(edge.url).get("/a%20film.mp4?v=2").body == b"spaced"
            assert Viewer(edge.url).get("/?list-type=2").status == 404
        with edge_with("wrong", "another key") as edge:
            assert Viewer(edge.url).get("/film.mp4").status == 403
    assert "SignatureDoesNotMatch" in (tmp_path / "wrong/server.log").read_text()
