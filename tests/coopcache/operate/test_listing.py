import subprocess
from pathlib import Path

import imageio_ffmpeg
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from coopcache.config import build_cluster
from coopcache.errors import BadInput, RunFailed
from coopcache.operate import listing as listing_module
from coopcache.operate.origins import Origins
from coopcache.operate.remote import viewer_path


@pytest.fixture
async def expand():
    """Serves `files` as the origin, and expands the first of them or `start`."""
    served = {}

    async def handle(request):
        body = served.get(request.raw_path.partition("?")[0])
        if request.path.startswith("/private/") and request.headers.get("X-Key") != "k":
            return web.Response(status=403)
        if isinstance(body, dict):
            return web.Response(status=302, headers=body)
        return web.Response(status=404) if body is None else web.Response(body=body)

    app = web.Application()
    app.router.add_get("/{path:.*}", handle)

    async def run(files, start=None, base="", headers=None, **origin):
        url = f"http://127.0.0.1:{server.port}"
        for path, body in files.items():
            served[path] = body.replace("ORIGIN", url).encode() if isinstance(body, str) else body
        edge = {"name": "e1", "listen": "8001", "capacity": "1MiB"}
        cluster = build_cluster({"origin": [{"url": url + base, **origin}], "edge": [edge]}, Path())
        return await listing_module.expand(
            Origins(cluster), [start or next(iter(files))], headers or {}
        )

    async with TestServer(app) as server:
        yield run


def mpd(body, attributes='mediaPresentationDuration="PT6S"'):
    return f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}>{body}</MPD>'


def period(shared, own="", attributes=""):
    representation = f'<Representation id="v" bandwidth="900">{own}</Representation>'
    return f"<Period {attributes}><AdaptationSet>{shared}{representation}</AdaptationSet></Period>"


MASTER = """#EXTM3U
#EXT-X-DEFINE:NAME="cut",VALUE="final"
#EXT-X-MEDIA:TYPE=AUDIO,NAME="a, URI=b",URI="audio/list"
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1,URI="low/index.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=2,CODECS="avc1,mp4a"
# a comment

low/index.m3u8
"""
VARIANT = """#EXTM3U
#EXT-X-DEFINE:IMPORT="cut"
#EXT-X-KEY:METHOD=SAMPLE-AES,URI="skd://key"
#EXT-X-MAP:URI="init.mp4",BYTERANGE="700@0"
#EXT-X-BYTERANGE:100@0
all.mp4
#EXT-X-BYTERANGE:100
all.mp4
#EXT-X-GAP
missing.ts
../{$cut} é.ts?v=1
/rooted.ts
ORIGIN/absolute.ts
http://127.0.0.1:8001/by-edge.ts
https://ads.example.org/ad.ts?token=private
#EXT-X-PRELOAD-HINT:TYPE=PART,URI="future.ts"
"""


@pytest.mark.parametrize(
    "save",
    [str, lambda text: "\ufeff" + text.replace("\n", " \r\n")],
    ids=["plain", "mark and CRLF"],
)
async def test_a_master_playlist_names_everything_under_it_once(expand, save):
    audio = "#EXTM3U\n1.aac\n"
    files = {"/f/master.m3u8": MASTER, "/f/low/index.m3u8": VARIANT, "/f/audio/list": audio}
    listing = await expand({path: save(text) for path, text in files.items()})
    assert list(listing.objects) == [
        "/f/master.m3u8",
        "/f/audio/list",
        "/f/audio/1.aac",
        "/f/low/index.m3u8",
        "/f/low/init.mp4",
        "/f/low/all.mp4",
        "/f/final%20%C3%A9.ts?v=1",
        "/rooted.ts",
        "/absolute.ts",
        "/by-edge.ts",
    ]
    assert listing.foreign == {"https://ads.example.org/ad.ts"}


async def test_urls_are_mapped_through_the_origins_prefix_and_host(expand):
    names = "a.ts\nORIGIN/bucket/b.ts\nhttps://video.example/bucket/c.ts\nORIGIN/other.ts\n/d.ts"
    origin = {"base": "/bucket", "prefix": "/tv/", "strip_prefix": True, "host": "video.example"}
    listing = await expand({"/bucket/x.m3u8": f"#EXTM3U\n{names}"}, "/tv/x.m3u8", **origin)
    assert list(listing.objects) == ["/tv/x.m3u8", "/tv/a.ts", "/tv/b.ts", "/tv/c.ts"]
    assert len(listing.foreign) == 2


async def test_the_preloads_headers_are_sent_for_every_playlist(expand):
    master = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nb.m3u8"
    files = {"/private/a.m3u8": master, "/private/b.m3u8": "#EXTM3U\n1.ts"}
    assert "/private/1.ts" in (await expand(files, headers={"x-key": "k"})).objects
    with pytest.raises(RunFailed, match="answered 403"):
        await expand(files)


async def test_names_follow_a_redirect_and_a_cycle_ends(expand):
    moved = "#EXTM3U\n1.ts\n#EXT-X-STREAM-INF:BANDWIDTH=1\n/old.m3u8"
    listing = await expand({"/old.m3u8": {"Location": "/new/a.m3u8"}, "/new/a.m3u8": moved})
    assert list(listing.objects) == ["/old.m3u8", "/new/1.ts"]


@pytest.mark.parametrize(
    ("manifest", "names"),
    [
        (
            period(
                '<SegmentTemplate initialization="$RepresentationID$.init" timescale="10"'
                ' duration="20" media="$Bandwidth$$$$Number%03d$"/>',
                '<SegmentTemplate startNumber="0"/>',
            ),
            "v.init 900$000 900$001 900$002",
        ),
        (
            period(
                '<SegmentTemplate media="$Time$"><SegmentTimeline><S t="0" d="1" r="-1"/>'
                '<S t="2" d="1"/><S d="2" r="-1"/></SegmentTimeline></SegmentTemplate>'
            ),
            "0 1 2 3 5",
        ),
        (
            period(
                "<BaseURL>https://cdn.example/</BaseURL><BaseURL>media/</BaseURL>",
                '<SegmentList><Initialization sourceURL="i"/><SegmentURL media="a" index="ax"/>'
                '<SegmentURL media="a" mediaRange="5-9"/></SegmentList>',
            ),
            "media/i media/a media/ax",
        ),
        (
            "<BaseURL>x/</BaseURL>"
            + period("", '<BaseURL> v.mp4 </BaseURL><SegmentBase indexRange="0-9"/>'),
            "x/v.mp4",
        ),
        (
            period('<SegmentTemplate duration="2" media="a$Number$"/>')
            + period('<SegmentTemplate duration="1" media="b$Number$"/>', "", 'start="PT4S"'),
            "a1 a2 b1 b2",
        ),
        (period('<SegmentTemplate duration="1" endNumber="2" media="$Number$"/>'), "1 2"),
    ],
    ids=["number", "timeline", "list", "base", "periods", "end number"],
)
async def test_each_way_of_addressing_dash_segments(expand, manifest, names):
    listing = await expand({"/d/a.mpd": "\ufeff\r\n<?xml version='1.0'?>" + mpd(manifest)})
    assert list(listing.objects) == [f"/d/{name}" for name in ["a.mpd", *names.split()]]


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ("-f hls -hls_time 1 -hls_list_size 0 -hls_segment_type fmp4", "a.m3u8"),
        ("-f dash -seg_duration 1", "a.mpd"),
        ("-f dash -seg_duration 1 -use_timeline 0", "a.mpd"),
        ("-f dash -seg_duration 1 -single_file 1", "a.mpd"),
    ],
)
async def test_it_finds_exactly_the_files_that_ffmpeg_wrote(expand, tmp_path, options, name):
    source = f"-v error -f lavfi -i testsrc=d=3:s=32x32:r=5 -c:v libx264 -g 5 {options} {name}"
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), *source.split()], cwd=tmp_path, check=True)
    files = {f"/{path.name}": path.read_bytes() for path in tmp_path.iterdir()}
    assert set((await expand(files, f"/{name}")).objects) == set(files)


ENDLESS = period('<SegmentTemplate duration="2" media="$Number$"/>')


@pytest.mark.parametrize(
    ("name", "body", "cause"),
    [
        ("a.m3u8", None, "answered 404"),
        ("a.m3u8", "<html>", "does not begin with #EXTM3U"),
        ("a.m3u8", "#EXTM3U\n{$x}.ts", "variable 'x'"),
        ("a.m3u8", "#EXTM3U\nhttp://[", "not a URL"),
        ("a.m3u8", {"Location": "http://elsewhere.invalid/"}, "outside the cluster's origins"),
        ("a.mpd", "<MPD>", "not a DASH manifest"),
        ("a.mpd", '<!DOCTYPE a [<!ENTITY b "c">]><MPD>&b;</MPD>', "not a DASH manifest"),
        ("a.mpd", mpd(ENDLESS, 'type="dynamic"'), "no end"),
        ("a.mpd", mpd(ENDLESS, 'mediaPresentationDuration="P999Y"'), "over 100"),
        ("a.mpd", mpd(ENDLESS.replace('"2"', '"0"')), "bad number"),
        ("a.mpd", mpd(ENDLESS.replace("Number", "Colour")), "'Colour'"),
    ],
)
async def test_a_bad_playlist_is_named_with_its_cause(expand, monkeypatch, name, body, cause):
    monkeypatch.setattr(listing_module, "MOST_NAMES", 100)
    with pytest.raises(RunFailed, match=f"^/{name}: .*{cause}"):
        await expand({f"/{name}": body})


def test_paths_are_taken_as_people_type_them():
    assert viewer_path(" /é b%20c.mp4\r") == "/%C3%A9%20b%20c.mp4"
    assert viewer_path("https://edge.example:8001/a.mp4?v=1#t=5") == "/a.mp4?v=1"
    with pytest.raises(BadInput, match="is not a path"):
        viewer_path("a.mp4")
