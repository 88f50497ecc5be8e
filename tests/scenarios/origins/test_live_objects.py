"""Objects that grow, and playlists, alone and through a parent."""

import gzip
import re
import threading

import pytest

from tests.scenarios.origins.conftest import CHUNK
from tests.support.scripted_origin import Answer, video


def test_a_recording_grows_and_the_new_bytes_are_asked_for(origin, edge):
    whole = video(400_000 + 3 * 300_000)
    title = origin.add(whole[:400_000])
    assert edge.get(title).body == title.body
    for start in range(400_000, len(whole), 300_000):
        title.replace(whole[: start + 300_000])
        got = edge.get(title, Range=f"bytes={start}-{start + 299_999}")
        assert (got.status, got.body == whole[start : start + 300_000]) == (206, True)


@pytest.mark.parametrize(
    ("tag", "part"), [(None, 5000), ('"a"', 5000), ('"a"', CHUNK // 4), ('"a"', CHUNK - 7)]
)
def test_each_part_of_an_open_segment_comes_as_it_is_published(origin, edge, tag, part):
    published = threading.Condition()
    whole, length = video(4 * part), [part]

    def as_written(start, end):
        while start < end:
            with published:
                assert published.wait_for(lambda at=start: length[0] > at, 30)
            yield whole[start : (start := min(end, length[0]))]

    def still_open(request, answer):
        first, last = re.fullmatch(
            r"bytes=(\d+)-(\d*)", request.headers["Range"] or "bytes=0-"
        ).groups()
        if int(first) >= len(whole):
            return Answer(416, {"Content-Range": f"bytes */{len(whole)}"})
        answer.chunked()
        answer.headers["ETag"] = tag
        answer.body = as_written(int(first), min(int(last or len(whole)) + 1, len(whole)))
        if request.headers["Range"]:
            answer.status = 206
            answer.headers["Content-Range"] = f"bytes {first}-{last or 2**53 - 1}/*"
        return answer

    title = origin.add(whole, tweak=still_open)
    for start in range(0, len(whole), part):
        with published:
            length[0] = start + part
            published.notify_all()
        got = edge.get(title, Range=f"bytes={start}-{start + part - 1}")
        assert (got.status, got.complete, got.body) == (206, True, whole[start : start + part])
    assert edge.get(title).body == whole
    assert len(title.requests) == (1 if tag and len(whole) < CHUNK else 2)


def test_a_long_playlist_is_compressed_for_a_viewer_who_accepts_it(origin, edge):
    text = b"#EXTM3U\n" + b"".join(b"#EXTINF:2,\n%d.ts\n" % number for number in range(2000))
    title = origin.add(text, {"Content-Type": "application/vnd.apple.mpegurl"}, name="a.m3u8")
    got = edge.get(title, Accept_Encoding="gzip")
    assert (got.headers["Content-Encoding"], gzip.decompress(got.body)) == ("gzip", text)
    assert "accept-encoding" in got.headers["Vary"].lower()
    assert edge.get(title).body == text
