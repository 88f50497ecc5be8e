"""Objects that are appended to, or are still being written."""

import queue
import re

import pytest

from tests.support.scripted_origin import Answer, KiB, MiB, video
from tests.support.viewer import finish

PART = 300_000
SEGMENT = video(8 * PART)


def test_each_append_to_a_recording_can_be_asked_for_at_once(origin, edge):
    title = origin.add(SEGMENT[:PART])
    edge.get(title)
    for end in range(2 * PART, len(SEGMENT) + 1, PART):
        title.replace(SEGMENT[:end])
        got = edge.get(title, Range=f"bytes={end - PART}-{end - 1}")
        assert (got.status, got.body) == (206, SEGMENT[end - PART : end])
    assert edge.get(title, Range=f"bytes={len(SEGMENT)}-").status == 416


@pytest.fixture
def encoder(origin):
    """A segment with no length and no validator, and a function that publishes more of it."""
    parts = queue.Queue()

    def as_it_is_written(request, _):
        fields = {"Content-Type": "video/mp4", "Transfer-Encoding": "chunked"}
        if asked := re.fullmatch(r"bytes=(\d+-\d+)", request.headers.get("Range", "")):
            return Answer(206, fields | {"Content-Range": f"bytes {asked[1]}/*"}, [b""], close=True)
        return Answer(200, fields, iter(lambda: parts.get(timeout=30), b""))

    yield origin.add(SEGMENT, tweak=as_it_is_written), parts.put
    parts.put(b"")


def test_each_part_of_an_open_segment_comes_before_the_next_is_published(encoder, edge):
    title, publish = encoder
    for start in range(0, len(SEGMENT), PART):
        asked = f"{start}-{start + PART - 1}"
        viewers = [edge.begin(title, Range=f"bytes={asked}") for _ in range(3)]
        publish(part := SEGMENT[start : start + PART])
        for got in (finish(viewer.getresponse()) for viewer in viewers):
            assert (got.headers["Content-Range"], got.body) == (f"bytes {asked}/*", part)
    assert len(title.requests) <= 3


def test_a_chunked_segment_with_no_lifetime_is_shared_while_it_arrives(encoder, edge):
    title, publish = encoder
    publish(SEGMENT[:PART])
    responses = [edge.beside.begin(title).getresponse()]
    responses += [edge.begin(title).getresponse() for _ in range(3)]
    assert all(response.read(PART) == SEGMENT[:PART] for response in responses)
    publish(SEGMENT[PART:])
    publish(b"")
    assert all(finish(response).body == SEGMENT[PART:] for response in responses)
    assert len(title.requests) == 1


@pytest.mark.parametrize("same", [True, False])
def test_a_cut_body_with_no_validator_goes_on_only_if_it_begins_alike(origin, lone, same):
    def cut_once(_, answer):
        answer.cut(MiB + 10 * KiB)
        title.tweak, title.body = None, SEGMENT if same else SEGMENT[::-1]

    title = origin.add(SEGMENT, {"ETag": None}, ranges=False, tweak=cut_once)
    got = lone.get(title)
    assert SEGMENT.startswith(got.body) and got.complete == same
