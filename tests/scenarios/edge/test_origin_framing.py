"""Interim replies and broken framing from an origin."""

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
