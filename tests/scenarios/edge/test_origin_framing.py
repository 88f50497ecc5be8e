"""Interim replies and broken framing from an origin."""

import threading
from concurrent.futures import ThreadPoolExecutor

from tests.support.scripted_origin import Answer, video
from tests.support.viewer import finish

BODY = video(5000)
HINTS = b"HTTP/1.1 103 Early Hints\r\nLink: </init.mp4>; rel=preload\r\n\r\n"
HEAD = b"HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n"


def test_silence_after_an_interim_reply_times_out(origin, lone, gate):
    def pieces():
        yield HINTS
        gate.wait(60)

    title = origin.add(BODY, folder="/slow", tweak=lambda *_: Answer(body=pieces(), raw=True))
    assert lone.get(title).status == 504
    title.tweak = None
    assert lone.get(title).body == BODY


def test_the_reply_after_interim_ones_is_used(origin, lone):
    sent = HINTS * 2 + HEAD + b"Content-Length: 5000\r\n\r\n" + BODY + b"and more"
    title = origin.add(BODY, tweak=lambda *_: Answer(body=[sent], raw=True))
    assert lone.get(title).body == BODY


def test_interim_replies_are_passed_on_and_never_stored(origin, lone):
    sent = HINTS + HEAD + b"Content-Length: 5000\r\n\r\n" + BODY
    title = origin.add(BODY, tweak=lambda *_: Answer(body=[sent], raw=True))
    request = f"GET {title.path} HTTP/1.1\r\nHost: edge\r\nConnection: close\r\n\r\n".encode()
    first, second = lone.raw(request), lone.raw(request)
    assert first.startswith(HINTS + b"HTTP/1.1 200 ")
    assert second.startswith(b"HTTP/1.1 200 ")
    assert (first.count(b"Link:"), second.count(b"Link:"), len(title.requests)) == (1, 0, 1)


def test_a_malformed_chunk_fails_visibly_and_is_forgotten(origin, lone, gate):
    def pieces():
        yield HEAD + b"Transfer-Encoding: chunked\r\n\r\n64\r\n" + BODY[:100] + b"\r\n"
        gate.wait(60)
        yield b"not a size\r\n"

    title = origin.add(BODY, tweak=lambda *_: Answer(body=pieces(), raw=True))
    response = lone.begin(title).getresponse()
    assert response.read(100) == BODY[:100]
    gate.set()
    assert finish(response).failed
    title.tweak = None
    assert lone.get(title).body == BODY


def test_a_field_name_outside_ascii_is_dropped(origin, edge):
    got = edge.get(origin.add(BODY, {"Größe": "5000", "X-Kept": "yes"}))
    assert (got.status, got.body, got.headers["X-Kept"]) == (200, BODY, "yes")


def test_dead_pooled_connections_cost_one_more_request(origin, edge):
    """They look alive until they are used, as after a restart behind a firewall."""
    together = threading.Barrier(4)

    def wait_for_the_others(request, answer):
        together.wait(20)

    def hang_up_if_reused(request, answer):
        return Answer(body=[], raw=True, close=True) if request.reused else None

    with ThreadPoolExecutor(4) as viewers:
        list(viewers.map(edge.get, [origin.add(BODY, tweak=wait_for_the_others) for _ in range(4)]))
    title = origin.add(BODY, tweak=hang_up_if_reused)
    assert edge.get(title).body == BODY
    assert [request.reused for request in title.requests] == [True, False]
