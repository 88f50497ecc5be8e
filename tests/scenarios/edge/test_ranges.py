"""Ranges as players ask for them, and as origins answer them."""

import email
import gzip

import pytest

from tests.support.scripted_origin import Answer, KiB, MiB, video

FILM = video(2 * MiB + 12345)
SIZE = len(FILM)


@pytest.mark.parametrize(
    ("wanted", "first", "last"),
    [
        ("0-", 0, SIZE - 1),
        (f"{MiB - 3}-{MiB + 3}", MiB - 3, MiB + 3),
        ("-10", SIZE - 10, SIZE - 1),
        (f"-{SIZE + 1}", 0, SIZE - 1),
        (f"{2 * MiB}-{10**30}", 2 * MiB, SIZE - 1),
    ],
)
def test_a_range_is_exact_cold_and_warm(origin, edge, wanted, first, last):
    title = origin.add(FILM)
    for viewer in (edge.beside, edge, edge):
        got = viewer.get(title, Range=f"bytes={wanted}")
        assert (got.status, got.headers["Content-Range"]) == (206, f"bytes {first}-{last}/{SIZE}")
        assert got.body == FILM[first : last + 1]


@pytest.mark.parametrize("wanted", ["-0", f"{SIZE}-", f"{50 * MiB}-", f"{10**30}-"])
def test_an_unsatisfiable_range(origin, edge, wanted):
    title = origin.add(FILM)
    for _ in ("cold", "warm"):
        got = edge.get(title, Range=f"bytes={wanted}")
        assert (got.status, got.headers["Content-Range"]) == (416, f"bytes */{SIZE}")


@pytest.mark.parametrize("malformed", ["bytes=5-1", "bytes=x", "seconds=1-2", "bytes="])
def test_a_malformed_range_is_ignored(origin, lone, malformed):
    got = lone.get(origin.add(b"0123456789"), Range=malformed)
    assert (got.status, got.body) == (200, b"0123456789")


def test_several_ranges_come_as_multipart(origin, lone):
    got = lone.get(origin.add(FILM), Range=f"bytes=0-4, {MiB - 2}-{MiB + 2}, -3")

    head = f"Content-Type: {got.headers['Content-Type']}\r\n\r\n".encode()
    parts = email.message_from_bytes(head + got.body).get_payload()
    assert got.status == 206 and got.complete
    assert [part.get_payload(decode=True) for part in parts] == [
        FILM[:5],
        FILM[MiB - 2 : MiB + 3],
        FILM[-3:],
    ]


@pytest.mark.parametrize("size", [0, 1, MiB, 2 * MiB])
@pytest.mark.parametrize("chunked", [False, True])
def test_lengths_on_a_boundary(origin, edge, size, chunked):
    tweak = (lambda _, answer: answer.chunked()) if chunked else None
    title = origin.add(video(size), ranges=not chunked, tweak=tweak)
    for _ in range(2):
        got = edge.get(title)
        assert (got.status, got.complete, got.body) == (200, True, title.body)
    assert title.sent == size


def test_head_fetches_no_body(origin, edge):
    title = origin.add(FILM)
    assert edge.get(title, "HEAD").headers["Content-Length"] == str(SIZE)
    assert title.sent == 0
    edge.get(title, Range="bytes=0-0")
    assert edge.get(title, "HEAD").headers["Content-Length"] == str(SIZE)
    assert title.sent == MiB


@pytest.mark.parametrize("validator", [{}, {"ETag": None}])
def test_an_origin_that_ignores_range_is_asked_once(origin, shared, edge, held, validator):
    title = origin.add(FILM, validator, ranges=False)

    assert edge.get(title, Range=f"bytes={MiB + 5}-{MiB + 9}").body == FILM[MiB + 5 : MiB + 10]
    held("parent" if edge.name == "child" else edge.name, title, [0, 1, 2])
    assert edge.get(title, Range="bytes=-7").body == FILM[-7:]
    assert edge.get(title).body == FILM
    assert len(title.requests) == 1


def test_an_origin_that_stops_honouring_range(origin, edge):
    title = origin.add(FILM)
    edge.get(title, Range="bytes=0-0")
    title.ranges = False

    assert edge.get(title).body == FILM
    assert title.sent <= MiB + 2 * SIZE


@pytest.mark.parametrize("framing", ["chunked", "close"])
def test_an_origin_that_gives_no_length(origin, edge, framing):
    def no_length(_, answer):
        answer.headers["Content-Length"], answer.close = None, framing == "close"
        if framing == "chunked":
            answer.chunked()

    title = origin.add(FILM, {"ETag": None}, ranges=False, tweak=no_length)
    got = edge.get(title, Range="bytes=-10")
    assert (got.status, got.body) == (206, FILM[-10:])
    assert edge.get(title).body == FILM
    assert len(title.requests) == 1


def reshaped(first_of, last_of, total=SIZE):
    """An origin that answers another range than the one asked for, and says so."""

    def tweak(_, answer):
        if answer.status == 206:
            first, last = map(int, answer.headers["Content-Range"][6:].split("/")[0].split("-"))
            first, last = max(0, first_of(first)), min(SIZE - 1, last_of(first, last))
            answer.body = FILM[first : last + 1]
            answer.headers["Content-Range"] = f"bytes {first}-{last}/{total}"
            answer.headers["Content-Length"] = len(answer.body)

    return tweak


def without_content_range(_, answer):
    answer.headers["Content-Range"] = None


@pytest.mark.parametrize(
    "tweak",
    [
        pytest.param(reshaped(int, lambda first, _: first + 300 * KiB), id="capped"),
        pytest.param(reshaped(lambda first: first - 1000, max), id="starts early"),
        pytest.param(reshaped(lambda first: first + 1000, max), id="starts late"),
        pytest.param(reshaped(int, lambda *_: SIZE), id="runs to the end"),
        pytest.param(reshaped(lambda _: 0, lambda *_: MiB - 1), id="always the first"),
        pytest.param(reshaped(int, max, total="*"), id="no total"),
        pytest.param(without_content_range, id="no Content-Range"),
        pytest.param(lambda _, answer: answer.chunked(), id="chunked"),
    ],
)
def test_odd_but_usable_answers_to_a_range_give_the_right_bytes(origin, edge, tweak):
    title = origin.add(FILM, tweak=tweak)
    assert edge.get(title).body == FILM
    assert edge.get(title, Range=f"bytes={MiB}-").body == FILM[MiB:]


@pytest.mark.parametrize("change", [lambda body: b"junk" + body, lambda body: body[4:]])
def test_a_body_that_disagrees_with_its_content_range_is_never_stored(origin, edge, change):
    def mismatched(_, answer):
        answer.body = change(answer.body)
        answer.chunked()

    title = origin.add(FILM[:5000], tweak=mismatched)
    assert edge.get(title, Range="bytes=0-4999").failed
    title.tweak = None
    assert edge.get(title).body == FILM[:5000]


def test_a_mislabelled_body_is_not_resumed_from(origin, edge):
    def the_whole_file_once(request, answer):
        if request.headers["Range"] == f"bytes={MiB}-{2 * MiB - 1}":
            title.tweak = None
        if not request.headers["Range"].startswith("bytes=0-"):
            answer.body = FILM
            answer.chunked()

    title = origin.add(FILM, tweak=the_whole_file_once)
    edge.get(title, Range="bytes=0-0")
    assert edge.get(title).body == edge.get(title).body == FILM


@pytest.mark.parametrize("form", ["bare", "with Content-Range", "chunked"])
@pytest.mark.parametrize("first", [0, 2 * MiB])
def test_a_range_sent_as_200_is_not_taken_for_the_whole(origin, edge, form, first):
    def says_200(_, answer):
        if answer.status == 206:
            answer.status = 200
            if form != "with Content-Range":
                answer.headers["Content-Range"] = None
            if form == "chunked":
                answer.chunked()

    title = origin.add(FILM, tweak=says_200)
    assert edge.get(title, Range=f"bytes={first}-{first + 9}").body == FILM[first : first + 10]
    assert edge.get(title).body == FILM


def test_bytes_beyond_content_length_are_discarded(origin, lone):
    title = origin.add(b"", tweak=lambda *_: Answer(200, {"Content-Length": 5}, b"hello and more"))
    assert lone.get(title).body == lone.get(title).body == b"hello"


def test_an_origin_that_compresses_when_allowed_to(origin, edge):
    def compress(request, answer):
        if "gzip" in request.headers.get("Accept-Encoding", "gzip"):
            return Answer(200, {"Content-Encoding": "gzip"}, gzip.compress(FILM))
        answer.headers["Vary"] = "Accept-Encoding"
        return None

    title = origin.add(FILM, tweak=compress)
    assert edge.get(title, Range="bytes=10-19", Accept_Encoding="gzip").body == FILM[10:20]
    assert edge.get(title, Accept_Encoding="br").body == FILM
    assert title.sent == SIZE


def test_a_compressed_chunk_is_never_joined_to_plain_ones(origin, edge):
    def compress_ranges(_, answer):
        if answer.status == 206:
            answer.body = gzip.compress(answer.body, 1)[: len(answer.body)]
            answer.headers["Content-Encoding"] = "gzip"

    title = origin.add(FILM)
    edge.get(title, Range="bytes=0-0")
    title.tweak = compress_ranges

    got = edge.get(title)
    assert FILM.startswith(got.body) and (got.failed or got.body == FILM)
    assert edge.get(title).body == FILM
