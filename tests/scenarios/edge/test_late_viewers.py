"""Viewers who join a body that is still growing."""

from contextlib import closing

from tests.support.scripted_origin import video

PACKET = 188
BODY = video(100 * PACKET)


def test_what_has_already_arrived_is_sent_in_one_piece(origin, lone, gate):
    def packets():
        yield from (BODY[at : at + PACKET] for at in range(0, len(BODY), PACKET))
        gate.wait(60)

    def live(_, answer):
        answer.chunked()
        answer.body = packets()

    title = origin.add(BODY, ranges=False, tweak=live)
    with closing(lone.begin(title)) as first:
        assert first.getresponse().read(len(BODY)) == BODY
        with closing(lone.begin(title).getresponse()) as late:
            assert int(late.fp.readline(), 16) == len(BODY)
            assert late.fp.read(len(BODY)) == BODY
