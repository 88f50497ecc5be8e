"""Origins that misbehave in ordinary ways. A plain client copes with each, and so must the edge."""

import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from email.utils import formatdate

import pytest

from tests.scenarios.origins.conftest import CHUNK
from tests.support.scripted_origin import Answer, MiB, video
from tests.support.viewer import finish
from tests.support.waiting import wait_for

FILM = video(3 * CHUNK)
PLAYED = (200, True, True)


def outcome(got, body=FILM):
    return got.status, got.complete, got.body == body


def start_of(request):
    return int(re.match(r"bytes=(\d*)", request.headers.get("Range", "bytes="))[1] or 0)


@pytest.mark.parametrize("says_which_part", [True, False])
def test_a_part_sent_as_200_is_not_taken_for_the_whole(origin, edge, says_which_part):
    def as_200(request, answer):
        if answer.status == 206:
            answer.status = 200
            if not says_which_part:
                del answer.headers["Content-Range"]

    title = origin.add(FILM, tweak=as_200)
    assert [outcome(edge.get(title)) for _ in range(2)] == [PLAYED] * 2


@pytest.mark.parametrize("status", [400, 403, 416, 501])
def test_an_origin_that_refuses_ranges_is_asked_for_the_whole(origin, edge, status):
    title = origin.add(FILM, tweak=lambda seen, _: "Range" in seen.headers and Answer(status))
    assert [outcome(edge.get(title)) for _ in range(2)] == [PLAYED] * 2


def test_a_whole_transfer_runs_past_stored_chunks_to_reach_a_gap(origin, edge):
    def whole_and_unsized(request, answer):
        return Answer(400) if "Range" in request.headers else answer.chunked()

    title = origin.add(video(6 * CHUNK))
    assert edge.get(title, Range=f"bytes=0-{4 * CHUNK - 1}").complete
    title.tweak = whole_and_unsized
    assert outcome(edge.get(title), title.body) == PLAYED
    assert len(title.requests) <= 4


@pytest.mark.parametrize("first", ["bytes=0-", "bytes=0-9"])
def test_later_ranges_are_redirected(origin, edge, first):
    def redirect_later(request, answer):
        return start_of(request) and Answer(302, {"Location": "http://elsewhere.invalid/a"})

    title = origin.add(FILM, tweak=redirect_later)
    assert edge.get(title, Range=first).body[:10] == FILM[:10]
    assert outcome(edge.get(title)) == PLAYED


def test_an_origin_that_wants_a_range_gets_the_viewers_own(origin, edge):
    title = origin.add(FILM, tweak=lambda seen, _: "Range" not in seen.headers and Answer(403))
    got = edge.get(title, Range="bytes=0-")
    assert (outcome(got), "not-stored=ranges" in got.cache_status) == ((206, True, True), True)


def test_the_refusal_of_a_range_is_not_stored_as_the_object(origin, edge):
    refusal = Answer(400, {"Cache-Control": "max-age=60"})
    title = origin.add(FILM, tweak=lambda seen, _: "Range" in seen.headers and refusal)
    assert edge.get(title, Range=f"bytes=0-{CHUNK - 1}").status == 400
    assert outcome(edge.get(title)) == PLAYED


@pytest.mark.parametrize("chunked", [False, True])
def test_the_rest_of_a_film_comes_with_a_cookie(origin, edge, chunked):
    title = origin.add(FILM)
    assert edge.get(title, Range="bytes=0-9").body == FILM[:10]
    if chunked:
        title.tweak = lambda _, answer: answer.chunked()
    title.headers["Set-Cookie"] = "a=b"
    assert [outcome(edge.get(title)) for _ in range(2)] == [PLAYED] * 2


@pytest.mark.parametrize("same_film", [True, False])
def test_a_film_moves_while_only_its_start_is_stored(origin, edge, same_film):
    title, moved = origin.add(FILM), origin.add(FILM if same_film else video(len(FILM), seed=1))
    assert edge.get(title, Range="bytes=0-9").body == FILM[:10]
    title.tweak = lambda *_: Answer(302, {"Location": moved.path})
    got = edge.get(title)
    if got.status != 302:
        assert (got.complete, FILM.startswith(got.body)) == (same_film, True)
    assert edge.get(title).headers["Location"] == moved.path


def test_a_weak_tag_that_turns_strong_is_one_version(origin, edge):
    """Apache's tag is weak until a second has passed since the file was written."""
    now = int(time.time())

    def like_apache(request, answer):
        answer.headers["Date"] = formatdate(now, usegmt=True)
        answer.headers["ETag"] = 'W/"a"' if len(title.requests) == 1 else '"a"'

    title = origin.add(FILM, {"Last-Modified": formatdate(now - 1, usegmt=True)}, tweak=like_apache)
    assert [outcome(edge.get(title)) for _ in range(2)] == [PLAYED] * 2


def test_a_presigned_link_that_expires_in_mid_download(origin, edge):
    expired = threading.Event()
    title = origin.add(video(24 * MiB), tweak=lambda *_: expired.is_set() and Answer(403))
    with closing(edge.begin(f"{title.path}?Signature=a")) as connection:
        response = connection.getresponse()
        head = response.read(CHUNK)
        time.sleep(0.3)  # The viewer's pause, in which every buffer on the way fills.
        expired.set()
        assert outcome(finish(response), title.body[len(head) :]) == PLAYED


def test_the_origin_restarts_under_several_pooled_connections(origin, edge):
    together = threading.Barrier(4)

    def wait_for_the_others(request, answer):
        together.wait(20)

    with ThreadPoolExecutor(4) as viewers:
        list(viewers.map(edge.get, [origin.add(b"a", tweak=wait_for_the_others) for _ in range(4)]))
    dead = Answer(body=[], raw=True, close=True)
    title = origin.add(b"a", tweak=lambda request, _: request.reused and dead)
    assert outcome(edge.get(title), b"a") == PLAYED


def test_a_stale_copy_with_a_chunk_missing_does_not_begin_what_it_cannot_end(origin, cluster, edge):
    title = origin.add(
        video(8 * CHUNK), {"Cache-Control": "max-age=1, stale-if-error=600", "Age": 5}
    )
    assert edge.get(title, Range="bytes=0-99").body == title.body[:100]
    wait_for(lambda: 0 in cluster.admin(edge.name, f"/locate?path={title.path}")["chunks"])
    title.tweak = lambda *_: Answer(503)
    assert edge.get(title, Range="bytes=0-99").body == title.body[:100]
    got = edge.get(title)
    assert got.complete
    assert got.status in (502, 503)


def test_cdn_cache_control_speaks_to_the_edge_and_cache_control_to_the_viewer(origin, edge):
    title = origin.add(FILM, {"CDN-Cache-Control": "max-age=60", "Cache-Control": "no-store"})
    assert [edge.get(title).headers["Cache-Control"] for _ in range(2)] == ["no-store"] * 2
    assert title.sent == len(FILM)
