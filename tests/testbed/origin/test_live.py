import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coopcache.playlists import Allowance, Role, references
from testbed.origin.live import Stream
from testbed.origin.process import running_origin
from testbed.origin.synthetic import Content
from tests.support.viewer import Viewer

STREAMS = st.builds(Stream, st.integers(100, 10**7), st.integers(10, 60_000), st.integers(1, 99))


@pytest.fixture(scope="module")
def viewer():
    with running_origin() as origin:
        yield Viewer(origin.url)


@given(STREAMS, st.floats(1e9, 2e9))
def test_a_playlist_lists_what_is_out_and_its_parts_tile_each_segment(stream, now):
    assert Stream.named_by(stream.path()) == (stream, None)
    named = list(references(stream.playlist(now).encode(), stream.path(), Allowance(999, 10**6)))
    writing, out = stream.position(now)
    segments = [each.url for each in named if each.role is Role.SEGMENT]
    assert segments == [stream.path(number) for number in range(writing - 6, writing)]
    opened = [each.span for each in named if each.role is Role.PART and each.number == writing]
    assert opened == [stream.span(part) for part in range(out)]
    for part in range(stream.parts):
        assert stream.part_at(stream.span(part)[0]) == stream.part_at(stream.span(part)[-1]) == part


def test_a_blocking_reload_ends_when_its_segment_is_out(viewer):
    stream = Stream(1000, 100)
    number = stream.position(time.time())[0] + 1
    assert f"\n{number}.mp4\n" in viewer.get(f"{stream.path()}?_HLS_msn={number}").body.decode()
    assert time.time() >= stream.published_at(number) - 0.001
    assert viewer.get(stream.path(number)).body == Content(stream.path(number)).read()
    early = viewer.get(stream.path(number + 10**6))
    assert (early.status, early.headers["Cache-Control"]) == (404, "no-store")


@pytest.mark.parametrize("query", ["_HLS_msn=x", "_HLS_part=1", f"_HLS_msn={10**17}"])
def test_a_bad_directive_is_refused_by_name(viewer, query):
    got = viewer.get(f"{Stream(1000, 100).path()}?{query}")
    assert got.status == 400
    assert b"_HLS_msn" in got.body


def test_an_open_segment_is_sent_as_it_is_written(viewer):
    stream = Stream(4000, 600, parts=4)
    number = stream.position(time.time())[0]
    viewer.get(f"{stream.path()}?_HLS_msn={number}")
    path = stream.path(number + 1)
    part = viewer.get(path, Range="bytes=1000-1999")
    whole = viewer.get(path)
    assert (part.status, part.headers["Content-Range"]) == (206, "bytes 1000-1999/*")
    assert whole.headers["Transfer-Encoding"] == "chunked"
    assert (part.body, whole.body) == (Content(path).read(1000, 1000), Content(path).read())
