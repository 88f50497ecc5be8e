from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coopcache.config import OriginConfig
from edge_node.routes import Routes
from edge_node.streams.guesses import PATIENCE, Guesses
from edge_node.streams.hints import hinted
from edge_node.streams.order import Base, Order, Segment

ROUTES = Routes(
    [OriginConfig(url="http://127.0.0.1:1"), OriginConfig(url="http://127.0.0.1:2", prefix="/b/")]
)
DASH = b"""<MPD mediaPresentationDuration="PT6S"><Period><AdaptationSet>
<SegmentTemplate media="$RepresentationID$/$Number$.m4s" duration="2"/>
<Representation id="low"/><Representation id="high"/></AdaptationSet></Period></MPD>"""


def taught(text, path="/a/x.m3u8", most=100):
    order = Order(ROUTES, most)
    list(order.learn(text, Base(ROUTES.resolve(path), "edge:80")))
    return order


def hls(*lines):
    return "\n".join(["#EXTM3U", *lines]).encode()


def test_each_segment_leads_to_the_next_by_its_cache_key():
    order = taught(hls("1.ts?CMCD=x", "https://edge:80/a/2.ts?v=1", "../c/3.ts"))
    assert order.after(("/a/1.ts", 0)) == Segment("/a/2.ts?v=1")
    assert order.after(("/a/2.ts?v=1", 0)) == Segment("/c/3.ts")
    assert order.after(("/c/3.ts", 0)) is None


def test_byte_ranges_and_dash_tracks_keep_their_own_order():
    order = taught(hls("#EXT-X-BYTERANGE:10@5", "f.mp4", "#EXT-X-BYTERANGE:20", "f.mp4"))
    assert order.after(("/a/f.mp4", 5)) == Segment("/a/f.mp4", 15, 35)
    order = taught(DASH, "/a/x.mpd")
    assert order.after(("/a/high/1.m4s", 0)) == Segment("/a/high/2.m4s")
    assert order.after(("/a/low/3.m4s", 0)) is None


@pytest.mark.parametrize(
    "name", ["/b/2.ts", "//other/a/2.ts", "ftp://edge:80/a/2.ts", "%2e%2e/2.ts", "é" * 600]
)
def test_a_playlist_cannot_lead_out_of_its_origin(name):
    order = taught(hls("1.ts", name, "3.ts", "4.ts"))
    assert order.after(("/a/1.ts", 0)) is None
    assert order.after(("/a/3.ts", 0)) == Segment("/a/4.ts")


def test_the_oldest_is_forgotten_and_a_bad_line_loses_only_the_rest():
    order = taught(hls(*(f"{n}.ts" for n in range(5)), "#EXT-X-BYTERANGE:x", "5.ts"), most=3)
    assert [n for n in range(6) if order.after((f"/a/{n}.ts", 0))] == [1, 2, 3]


@pytest.mark.parametrize(
    ("cmcd", "expected"),
    [
        ('bl=100,nor="..%2Fhigh%2F2.m4s",su', ("../high/2.m4s", None)),
        ('nor="f.mp4",nrr="10-19"', ("f.mp4", range(10, 20))),
        ('nrr="10-19"', ("", range(10, 20))),
        ('nor=("a%20b.m4s";r="0-4" "3.m4s"),v=2', ("a%20b.m4s", range(5))),
        ('nor="f.mp4",nrr="10-"', None),
        ('cid="nor=",sid="x"', None),
    ],
)
def test_hints_are_read_from_the_query_or_the_header(cmcd, expected):
    assert hinted(f"/1.m4s?a=b&CMCD={quote(cmcd)}", {}) == expected
    assert hinted("/1.m4s", {"cmcd-request": cmcd}) == expected


@given(st.text('nor=";(),%2F/.\\-09[:é', max_size=30))
def test_any_hint_gives_a_segment_of_the_origin_or_nothing(text):
    base = Base(ROUTES.resolve("/a/1.ts"), "edge:80")
    hint = hinted("/a/1.ts", {"cmcd-request": f'nor="{text}"'})
    segment = hint and Order(ROUTES).segment(base, *hint)
    assert not segment or ROUTES.resolve(segment.key).origin is base.target.origin


def test_guessing_stops_only_where_it_is_wasted_and_resumes_when_it_would_pay():
    guesses, wasted = Guesses(), [Segment(f"/zapped/{n}.ts") for n in range(3)]
    for segment in wasted:
        assert guesses.is_trusted(segment) and guesses.make(segment, now=0)
    assert guesses.make(wasted[0], now=1) is None
    assert guesses.expire(PATIENCE - 1) == []
    assert [guess.segment for guess in guesses.expire(PATIENCE)] == wasted
    assert not guesses.is_trusted(wasted[0])
    assert guesses.is_trusted(Segment("/watched/1.ts"))
    guesses.make(wasted[0], now=30)
    assert guesses.asked(wasted[0].place).came_true
    assert guesses.is_trusted(wasted[0])
