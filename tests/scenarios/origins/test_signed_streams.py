"""Tokens that ride in the path, so that players which know nothing of them can play."""

import time

import pytest

from edge_node.signing import path_token
from tests.scenarios.origins.conftest import NEW_KEY, OLD_KEY
from tests.support.media import FRAMES_A_SECOND, SECONDS, ffmpeg, frames, make_video
from tests.support.scripted_origin import Answer
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

PAGE = "https://player.example"


def token(scope, key=NEW_KEY, lifetime=600):
    return path_token(key, "", int(time.time()) + lifetime, scope)


@pytest.fixture(scope="module")
def show(servers, tmp_path_factory):
    folder = tmp_path_factory.mktemp("show")
    make_video(folder)
    (folder / "dash").mkdir()
    ffmpeg("-i", folder / "film.mp4", "-c", "copy", "-seg_duration", "2", folder / "dash/index.mpd")
    for file in folder.glob("*/*"):
        path = f"/signed/show/{file.relative_to(folder)}"
        servers.origin.titles[path] = servers.origin.add(file.read_bytes())
    expected = frames(folder / "film.mp4")
    assert len(expected) == SECONDS * FRAMES_A_SECOND
    return expected


@pytest.mark.parametrize("manifest", ["hls/index.m3u8", "dash/index.mpd"])
def test_ffmpeg_plays_to_the_last_frame_and_a_second_token_fetches_nothing(
    origin, cluster, show, manifest
):
    path = f"/signed/show/{manifest}"
    signed = cluster.command("sign", path, "--scope", "/signed/show/", "--in-path").stdout.strip()
    assert frames(cluster.url("child") + signed) == show
    asked = len(origin.log)
    assert frames(cluster.url("child") + token("/signed/show/", OLD_KEY) + path) == show
    # ffmpeg looks for a segment after DASH's last, and this origin lets no 404 be kept.
    assert not [request for request in origin.log[asked:] if request.target in origin.titles]
    assert not any("token~" in request.target for request in origin.log)


def test_a_token_opens_its_scope_alone_until_it_expires(origin, other, cluster, edge):
    title, outside = (origin.add(b"paid for", folder="/signed") for _ in range(2))
    scope = title.path.removesuffix("title")
    good = token(scope)
    for _ in range(3):
        assert edge.get(good + title.path).body == b"paid for"
    for bad in (
        title.path,
        good + outside.path,
        good.replace(f"~{len(scope)}~", "~8~") + outside.path,
        good.replace("token~", "token~1") + title.path,
        good[:-5] + title.path,
        "/token~1~" + title.path,
        token(scope, lifetime=-5) + title.path,
        token(scope, key="a retired key") + title.path,
    ):
        assert edge.get(bad).status == 403, bad
    assert edge.get(f"{good}{scope}%2e%2e/{outside.path.removeprefix('/signed/')}").status == 400
    assert edge.get(good + title.path, Host="b.example").status == 403
    assert (len(title.requests), outside.requests) == (1, [])

    log = cluster.file.with_name(f"{edge.name}-access.txt")
    wait_for(lambda: f'"GET {title.path} HTTP/1.1" 200' in log.read_text())
    assert good[-64:] not in log.read_text()


def test_a_url_is_signed_for_its_site(other, cluster):
    title, child = other.add(b"second site", folder="/signed"), Viewer(cluster.url("child"))
    signed = cluster.command("sign", f"https://b.example{title.path}").stdout.strip()
    assert child.get(signed, Host="b.example").body == title.body
    assert child.get(signed).status == 403


@pytest.mark.parametrize("form", ["{origin}/signed/b", "/signed/b"])
def test_a_redirect_keeps_each_viewers_own_token(origin, edge, form):
    fields = {"Location": form.format(origin=origin.url), "Cache-Control": "max-age=60"}
    title = origin.add(b"", folder="/signed", tweak=lambda *_: Answer(302, dict(fields)))
    for own in (token("/signed/"), token("/signed/", OLD_KEY)):
        assert edge.get(own + title.path).headers["Location"] == f"{own}/signed/b"


@pytest.mark.parametrize(("folder", "allowed"), [("/signed", PAGE), ("/keyed", "*")])
def test_the_edge_answers_a_preflight_itself(origin, edge, folder, allowed):
    title = origin.add(b"paid for", folder=folder)
    asking = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "range"}
    got = edge.get(title, "OPTIONS", Origin=PAGE, **asking)
    assert (got.status, got.headers.get_all("Access-Control-Allow-Origin")) == (204, [allowed])
    assert (got.headers["Access-Control-Allow-Headers"], title.requests) == ("range", [])


def test_a_page_may_read_why_it_was_refused(origin, edge):
    title = origin.add(b"paid for", folder="/signed")
    got = edge.get(token("/signed/", lifetime=-5) + title.path, Origin=PAGE)
    assert (got.status, got.body) == (403, b"this URL has expired\n")
    assert got.headers["Access-Control-Allow-Origin"] == PAGE
    assert edge.get(title, "OPTIONS").status == edge.get(title, "PUT", b"a").status == 403
