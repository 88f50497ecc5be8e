import random

import pytest

from edge_node.upstream.decoder import Malformed, ReplyDecoder

OK = b"HTTP/1.1 200 OK\r\n"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"


def decode(*parts, method="GET", on_interim=None):
    decoder = ReplyDecoder(method, on_interim)
    for part in parts:
        decoder.feed(part)
    return decoder


def test_a_reply_reads_the_same_however_it_is_framed_and_split():
    draw = random.Random(1)
    for _ in range(400):
        parts = [draw.randbytes(draw.choice([1, 7, 5000])) for _ in range(draw.randrange(4))]
        body, end = b"".join(parts), draw.choice([b"\r\n", b"\n"])
        framing = draw.choice(["length", "chunked", "close"])
        hints = draw.randrange(3)
        lines = [b"HTTP/1.1 103 Early Hints", b"Link: </a>", b""] * hints + [b"HTTP/1.1 200 OK"]
        if framing == "chunked":
            lines += [b"Transfer-Encoding: chunked", b""]
            for part in parts:
                lines += [b"%X%b" % (len(part), draw.choice([b"", b" ", b";a=b"])), part + b"\r"]
            sent = end.join([*lines, b"0", *[b"Trailer: x"] * draw.randrange(2), b"", b""])
            sent = sent if end == b"\n" else sent.replace(b"\r\r\n", b"\r\n")
        else:
            lines += [b"Content-Length: %d" % len(body)] * (framing == "length")
            sent = end.join([*lines, b"", body])
        cuts = sorted(draw.choices(range(min(len(sent), draw.choice([150, 10**6]))), k=30))
        interim = []
        pieces = [sent[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
        decoder = decode(*pieces, on_interim=interim.append)
        assert decoder.complete == decoder.reusable == (framing != "close")
        decoder.feed_end()
        assert decoder.complete and b"".join(decoder.pieces) == body
        assert [head.status for head in interim] == [103] * hints
        assert "link" not in decoder.head.fields


def test_odd_fields_are_mended_or_dropped():
    odd = (
        "Größe: 1\r\nno colon\r\nA : b\r\n\tc\r\nB: d\re\0\r\nC: é\r\nContent-Length: 0, 0\r\n\r\n"
    )
    fields = decode(b"\r\n" + OK + odd.encode()).head.fields
    assert dict(fields) == {"A": "b c", "B": "d e", "C": "é", "Content-Length": "0, 0"}


@pytest.mark.parametrize(
    "sent",
    [
        b"SSH-2.0\r\n\r\n",
        b"HTTP/1.1 101 Switching\r\n\r\n",
        b"HTTP/1.1 102 Processing\r\n\r\n" * 20_000,
        OK + b"A: " + b"a" * 300_000,
        OK + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n",
        OK + b"Content-Length: -1\r\n\r\n",
        CHUNKED + b"0x1\r\n",
        CHUNKED + b"1\r\nab\r\n",
        CHUNKED + b"0\r\n" + b"A: b\r\n" * 20_000,
    ],
    ids=range(9),
)
def test_what_cannot_be_framed_is_refused(sent):
    with pytest.raises(Malformed):
        decode(sent)


@pytest.mark.parametrize(
    "sent",
    [
        OK + b"Content-Length: 1\r\n\r\nab",
        OK + b"Content-Length: 0\r\nConnection: close\r\n\r\n",
        OK + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n",
        b"HTTP/1.1 204 No Content\r\nContent-Length: 5\r\n\r\n",
    ],
)
def test_a_connection_that_may_have_bytes_left_on_it_is_not_reused(sent):
    decoder = decode(sent)
    assert decoder.complete and not decoder.reusable


def test_a_reply_to_head_has_a_length_and_no_body():
    decoder = decode(OK + b"Content-Length: 5\r\n\r\n", method="HEAD")
    assert (decoder.complete, decoder.reusable, decoder.content_length) == (True, True, 5)
