import random
from urllib.parse import urljoin

import pytest

from coopcache.playlists import Allowance, BadPlaylist, Role, references, resolve, successions

SITE = "http://e/d/"


def read(text, name="a.m3u8"):
    return list(references(text.encode(), SITE + name, Allowance(1000, 1 << 20)))


def names(text, name="a.m3u8"):
    return [each.url.removeprefix(SITE) for each in read(text, name)]


def mpd(shared, own="", top="", sets=1):
    body = "".join(f'<Representation id="v{n}">{own}</Representation>' for n in range(sets))
    period = f"<Period><AdaptationSet>{shared}{body}</AdaptationSet></Period>"
    return f'<MPD mediaPresentationDuration="PT4S">{top}{period}</MPD>'


def timeline(media, entries):
    inner = f"<SegmentTimeline>{entries}</SegmentTimeline>"
    return f'<SegmentTemplate media="{media}">{inner}</SegmentTemplate>'


def query_info(attributes, tag="UrlQueryInfo"):
    return f'<EssentialProperty xmlns:u="urn:u"><u:{tag} {attributes}/></EssentialProperty>'


def test_hls_variables_keep_a_plus_and_may_use_each_other():
    text = """#EXTM3U
#EXT-X-DEFINE:QUERYPARAM="t"
#EXT-X-DEFINE:QUERYPARAM="empty"
#EXT-X-DEFINE:NAME="q",VALUE="?t={$t}{$empty}"
1.ts{$q}"""
    assert names(text, "a.m3u8?t=a+b%3D&empty=") == ["1.ts?t=a+b="]


def test_urls_resolve_as_urljoin_does_but_keep_empty_segments():
    chance = random.Random(0)
    for _ in range(500):
        path = "/".join(chance.choices(["a", "b%2F", ".", "..", ".c"], k=chance.randint(0, 4)))
        named = chance.choice(["", "/"]) + path + chance.choice(["", "?x=/../"])
        assert resolve("http://e/p%20/q/r?s", named) == urljoin("http://e/p%20/q/r?s", named)
    assert resolve("http://e/a//b/x.m3u8", "c//1.ts") == "http://e/a//b/c//1.ts"
    assert resolve("http://e/a//x.m3u8", "../1.ts#t=1") == "http://e/a/1.ts"
    assert resolve("https://e/a", "//f/b/../c") == "https://f/c"


def test_hls_segments_and_parts_have_their_numbers_and_bytes():
    text = """#EXTM3U
#EXT-X-MEDIA-SEQUENCE:5
#EXT-X-SKIP:SKIPPED-SEGMENTS=2
#EXTINF:1.5,a title
#EXT-X-BYTERANGE:10@4
all.mp4
#EXT-X-GAP
gone.mp4
#EXTINF:2,
#EXT-X-BYTERANGE:6
all.mp4
#EXT-X-PART:DURATION=0.5,URI="open.mp4",BYTERANGE="3@0"
#EXT-X-PART:DURATION=0.5,URI="open.mp4",BYTERANGE="2"
"""
    found = read(text)
    assert [(each.role, each.number, each.span, each.seconds) for each in found] == [
        (Role.SEGMENT, 7, range(4, 14), 1.5),
        (Role.SEGMENT, 9, range(14, 20), 2),
        (Role.PART, 10, range(3), 0.5),
        (Role.PART, 10, range(3, 5), 0.5),
    ]
    assert list(successions(found)) == [(found[0], found[1])]


def test_a_dash_segment_follows_one_of_its_own_representation():
    template = (
        '<SegmentTemplate initialization="i" duration="2" media="$RepresentationID$-$Number$"/>'
    )
    pairs = successions(read(mpd(template, sets=2), "manifest"))
    assert [(a.url[-4:], b.url[-4:]) for a, b in pairs] == [("v0-1", "v0-2"), ("v1-1", "v1-2")]


@pytest.mark.parametrize(
    ("manifest", "expected"),
    [
        (mpd(timeline("$Number$", '<S d="1"/><S n="7" d="1" r="1"/><S d="1"/>')), "1 7 8 9"),
        (mpd(timeline("$Time$.$SubNumber%02d$", '<S d="2" k="2"/><S d="2"/>')), "0.01 0.02 2.01"),
        (
            mpd(
                timeline("s?n=$Number$", '<S d="4"/>'),
                query_info('queryTemplate="k=$query:b$$$" queryString="a=1&amp;b=2"'),
                query_info('queryTemplate="$querypart$" useMPDUrlQuery="true"'),
            ),
            "s?n=1&token=a+b&k=2$",
        ),
        (
            mpd(
                timeline("s", '<S d="4"/>'),
                query_info('queryTemplate="x" includeInRequests="mpd"', "ExtUrlQueryInfo"),
            ),
            "s",
        ),
    ],
    ids=["S@n", "sub-numbers", "queries", "queries for other requests"],
)
def test_dash_numbers_and_queries(manifest, expected):
    assert names(manifest, "a.mpd?token=a+b") == expected.split()


DOUBLING = "".join(f'#EXT-X-DEFINE:NAME="v{n + 1}",VALUE="{{$v{n}}}{{$v{n}}}"\n' for n in range(60))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#EXTM3U\n" + "#" * (1 << 20), "over 1.0 MiB"),
        ("#EXTM3U\n" + "a\n" * 1001, "over 1000"),
        ('#EXTM3U\n#EXT-X-DEFINE:NAME="v0",VALUE="x"\n' + DOUBLING, "more work"),
        (mpd(timeline("a", '<S d="1" r="999999999999"/>')), "over 1000"),
        (mpd(timeline("a", '<S d="1" k="999999999999"/>')), "over 1000"),
        (mpd('<SegmentTemplate duration="1" timescale="999999999999"/>'), "more work"),
        (mpd(timeline("a", '<S t="9" d="1" r="-1"/>' * 500), sets=500), "more work"),
        (mpd('<SegmentTemplate media="a" duration="1e999999999"/>'), "bad number"),
        ("#EXTM3U\n#EXT-X-BYTERANGE:x\na", "bad number"),
    ],
    ids=lambda value: value[:12],
)
def test_size_and_work_are_bounded(text, cause):
    with pytest.raises(BadPlaylist, match=cause):
        read(text)


def test_a_damaged_playlist_is_read_or_refused_with_a_reason():
    hls = '#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:1\n#EXT-X-PART:URI="p",BYTERANGE="1@0"\n#EXTINF:1,\na'
    dash = mpd(timeline("$Time%02d$", '<S t="0" n="2" d="1" r="-1" k="2"/>'))
    chance, outcomes = random.Random(0), set()
    for text in chance.choices([hls, dash], k=600):
        at = chance.randrange(len(text))
        try:
            read(text[:at] + chance.choice(["", *'0-"$[@.é\n']) + text[at + 1 :])
            outcomes.add("read")
        except BadPlaylist:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
