"""Misses that many viewers share, and that fail halfway."""

import pytest

from coopcache.errors import RunFailed
from tests.support.scripted_origin import Answer, KiB, MiB, video
from tests.support.viewer import finish
from tests.support.waiting import wait_for

SEGMENT = video(900 * KiB)
HALF = 512 * KiB


@pytest.mark.parametrize("ranges", [True, False])
def test_a_hundred_viewers_stream_from_one_fetch(origin, edge, gate, ranges):
    title = origin.add(SEGMENT, ranges=ranges, tweak=lambda *_: Answer(404))
    assert edge.get(title).status == 404
    title.tweak = lambda _, answer: answer.pause(HALF, gate)
    title.requests.clear()
    connections = [edge.begin(title) for _ in range(100)]
    responses = [connection.getresponse() for connection in connections]

    assert all(response.read(1000) == SEGMENT[:1000] for response in responses)
    gate.set()
    assert all(response.read() == SEGMENT[1000:] for response in responses)
    assert len(title.requests) == 1


@pytest.mark.parametrize("asked", [{}, {"Range": "bytes=0-"}])
def test_a_body_of_unknown_length_streams_as_it_is_made(origin, edge, gate, asked):
    def low_latency(_, answer):
        answer.chunked()
        answer.pause(100, gate)

    title = origin.add(SEGMENT, ranges=False, tweak=low_latency)
    responses = [edge.begin(title, **asked).getresponse() for _ in range(3)]

    assert all(response.read(100) == SEGMENT[:100] for response in responses)
    gate.set()
    assert all(response.read() == SEGMENT[100:] for response in responses)
    assert len(title.requests) == 1


def test_the_others_finish_when_the_first_viewer_leaves(origin, edge, gate):
    title = origin.add(SEGMENT, tweak=lambda _, answer: answer.pause(HALF, gate))
    first = edge.begin(title)
    leaving = first.getresponse()
    second = edge.begin(title).getresponse()

    leaving.close()
    first.close()
    gate.set()
    assert second.read() == SEGMENT
    assert len(title.requests) == 1


def test_an_origin_that_closes_halfway_is_resumed_at_the_byte_reached(origin, edge):
    def cut_once(_, answer):
        title.tweak = None
        answer.cut(HALF)

    title = origin.add(SEGMENT, tweak=cut_once)
    assert edge.get(title).body == edge.get(title).body == SEGMENT
    assert len(title.requests) == 2


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("cut_at", [HALF, 2 * MiB])
def test_what_cannot_be_resumed_fails_visibly_and_is_not_stored(origin, edge, chunked, cut_at):
    def cut(_, answer):
        answer.cut(cut_at)
        if chunked:
            answer.chunked()

    title = origin.add(video(cut_at + 1000), {"ETag": None}, ranges=False, tweak=cut)
    got = edge.get(title)
    assert got.failed and (got.status == 502 or title.body.startswith(got.body))

    title.tweak = None
    assert edge.get(title).body == title.body


def test_an_origin_that_stops_sending_gives_504(origin, edge, gate):
    title = origin.add(SEGMENT, folder="/slow", tweak=lambda *_: gate.wait(30) and None)
    assert edge.get(title).status == 504
    assert len(title.requests) == 1


def test_a_whole_body_that_never_begins_gives_504(origin, lone, gate):
    title = origin.add(
        video(2 * MiB), folder="/slow", ranges=False, tweak=lambda _, answer: answer.pause(0, gate)
    )
    assert lone.get(title).status == 504


def test_a_preload_that_is_always_cut_does_not_blame_the_store(origin, shared):
    title = origin.add(video(2 * MiB), ranges=False, tweak=lambda _, answer: answer.cut(HALF))
    with pytest.raises(RunFailed, match=r"cut short|could not be fetched"):
        shared.admin("lone", "/preload", {"path": title.path, "rate": 0})


def test_a_viewer_who_pauses_gets_every_byte(origin, edge):
    title = origin.add(video(24 * MiB))
    paused = edge.begin(title).getresponse()

    assert edge.get(title).body == title.body
    assert finish(paused).body == title.body
    assert title.sent == len(title.body)


def test_a_pooled_connection_outlasts_the_read_timeout(origin, shared, lone):
    def timeouts():
        return shared.metrics("lone")("coopcache_edge_origin_errors_total", kind="timeout")

    before, first = timeouts(), origin.add(video(200_000), folder="/slow")
    lone.get(first)
    wait_for(lambda: int(lone.get(first).headers["Age"]) >= 2)

    assert lone.get(origin.add(b"second", folder="/slow")).body == b"second"
    assert timeouts() == before


@pytest.mark.parametrize("at", [300 * KiB, 1500 * KiB, 2 * MiB])
def test_a_cut_body_is_resumed_from_an_origin_that_ignores_ranges(origin, edge, at):
    def cut_the_first(request, answer):
        if len(title.requests) == 1:
            answer.cut(at)

    title = origin.add(video(4 * MiB), ranges=False, tweak=cut_the_first)
    assert edge.get(title).body == title.body
