"""Retries are bounded, wait when the origin says so, and do not multiply its load."""

import time
from contextlib import ExitStack, closing
from email.utils import formatdate

import pytest

from tests.scenarios.origins.conftest import CHUNK
from tests.support.scripted_origin import Answer, video
from tests.support.viewer import finish

FILM = video(3 * CHUNK)
SLOW_CLOCK = {"Date": formatdate(1000, usegmt=True), "Retry-After": formatdate(1001, usegmt=True)}


@pytest.mark.parametrize(
    "refusal",
    [
        pytest.param(Answer(429, {"Retry-After": 1}), id="429"),
        pytest.param(Answer(503, SLOW_CLOCK), id="503-by-its-own-clock", marks=pytest.mark.long),
        pytest.param(Answer(502), id="502", marks=pytest.mark.long),
        pytest.param(Answer(body=[], raw=True, close=True), id="restart", marks=pytest.mark.long),
    ],
)
def test_a_broken_transfer_is_resumed_after_a_second_of_refusals(origin, edge, refusal):
    times = []

    def break_then_refuse(request, answer):
        times.append(time.monotonic())
        if len(times) == 1:
            return answer.cut(len(answer.body) // 2)
        return times[-1] < times[0] + 1 and refusal

    got = edge.get(origin.add(FILM, tweak=break_then_refuse))
    assert (got.complete, got.body == FILM) == (True, True)
    too_soon = sum(moment < times[0] + 1 for moment in times[2:])
    assert too_soon <= (0 if "Retry-After" in refusal.headers else 2)


def test_a_crowd_shares_the_retries_of_a_broken_transfer(origin, edge, gate):
    def break_then_fail(request, answer):
        if len(title.requests) > 1:
            return Answer(503, {"Retry-After": 0})
        answer.cut(CHUNK + 500)
        return answer.pause(100, gate)

    title = origin.add(FILM, tweak=break_then_fail)
    with ExitStack() as stack:
        viewers = [stack.enter_context(closing(edge.begin(title))) for _ in range(20)]
        responses = [viewer.getresponse() for viewer in viewers]
        gate.set()
        assert all(finish(response).failed for response in responses)
    # Three tries by an edge. A child asks its parent once more, and then the origin itself.
    assert len(title.requests) <= {"lone": 4, "child": 10}[edge.name]


@pytest.mark.parametrize("status", [429, 500, 503])
def test_a_failing_origin_gets_about_one_request_for_each_viewer(origin, edge, status):
    title = origin.add(FILM, tweak=lambda *_: Answer(status, {"Retry-After": 7}))
    replies = [edge.get(title, Range="bytes=0-9") for _ in range(20)]
    assert {(got.status, got.headers["Retry-After"]) for got in replies} == {(status, "7")}
    assert len(title.requests) <= 20 + 6 * (status == 500)
    assert edge.get(origin.add(b"well again"), Cache_Control="no-store").status == 200


def test_a_stale_copy_serves_for_as_long_as_the_origin_asks_to_be_left_alone(origin, edge):
    title = origin.add(b"stale", {"Cache-Control": "max-age=1", "Age": 5})
    assert edge.get(title).body == b"stale"
    title.tweak, before = lambda *_: Answer(503, {"Retry-After": 30}), len(title.requests)
    assert [edge.get(title).body for _ in range(5)] == [b"stale"] * 5
    assert len(title.requests) == before + 1
