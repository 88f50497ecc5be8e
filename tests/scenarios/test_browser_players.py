"""Unmodified hls.js and dash.js play through an edge, from a page on another web origin."""

import re

import pytest
from yarl import URL

from testbed.origin.process import running_origin
from tests.support.browser import Browser
from tests.support.cluster import LiveCluster
from tests.support.media import FRAMES_A_SECOND, packager
from tests.support.players import write_players
from tests.support.waiting import wait_for

pytestmark = pytest.mark.long
MANIFESTS = {"hls": "master.m3u8", "dash": "index.mpd"}
SECONDS = 3


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    write_players(folder := tmp_path_factory.mktemp("site"))
    with running_origin(folder) as site:
        yield site


@pytest.fixture(scope="module")
def media(site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("media")
    with packager(folder / "paid/film", SECONDS, live=False) as process:
        assert process.wait() == 0
    with packager(folder / "event", 300, live=True):
        (folder / "paid/event").symlink_to("../event")
        yield folder


@pytest.fixture(scope="module")
def cluster(media, tmp_path_factory):
    with running_origin(media, "--max-age", "none") as origin:
        paid = {"url": origin.url, "prefix": "/paid/", "signing_key": "a key for signing"}
        with LiveCluster(tmp_path_factory.mktemp("cluster"), [{"url": origin.url}, paid]) as live:
            yield live


@pytest.fixture(params=MANIFESTS)
def player(request):
    return request.param


@pytest.fixture
def browser(site, player, tmp_path):
    with Browser(tmp_path) as browser:
        browser.open(f"{site.url}/{player}.html")
        yield browser


def signed(cluster, folder, player):
    path = f"{folder}{MANIFESTS[player]}"
    result = cluster.command("sign", path, "--scope", folder, "--in-path")
    assert result.returncode == 0, result.stderr
    return URL(result.stdout.strip(), encoded=True).raw_path_qs


def newest(names):
    numbers = re.findall(r"chunk-stream0-(\d+)\.m4s(?!\.tmp)", " ".join(map(str, names)))
    return max(map(int, numbers), default=0)


@pytest.mark.parametrize("is_signed", [False, True], ids=["open", "signed"])
def test_a_live_stream_plays_on_into_what_is_written_later(
    cluster, media, browser, player, is_signed
):
    path = signed(cluster, "/paid/event/", player) if is_signed else f"/event/{MANIFESTS[player]}"
    wait_for(lambda: newest((media / "event").iterdir()) >= 3)
    browser.evaluate(f"play({cluster.url('e1') + path!r})")
    browser.wait_for("frames() > 0 || failures.length")
    written = newest((media / "event").iterdir())
    browser.wait_for(f"frames() > {SECONDS * FRAMES_A_SECOND} || failures.length")
    wait_for(lambda: browser.evaluate("failures.length") or newest(browser.requests) > written + 1)
    assert browser.evaluate("failures") == []
    assert not [error for error in browser.errors if "CORS" in str(error)]


def test_a_signed_film_plays_to_its_end(cluster, browser, player):
    browser.evaluate(f"play({cluster.url('e2') + signed(cluster, '/paid/film/', player)!r})")
    browser.wait_for("video.ended || failures.length")
    assert (browser.evaluate("failures"), browser.errors) == ([], [])
    assert browser.evaluate("frames()") >= SECONDS * FRAMES_A_SECOND


def test_a_page_can_read_why_it_is_refused(cluster, browser, player):
    browser.evaluate(f"play('{cluster.url('e2')}/paid/film/{MANIFESTS[player]}')")
    assert browser.wait_for("failures.length && failures")[0] == 403
