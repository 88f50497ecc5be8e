from itertools import accumulate, pairwise

from hypothesis import given
from hypothesis import strategies as st

from coopcache.config.tuning import Limits
from edge_node.http.parser import RequestParser
from edge_node.http.request import Refusal

STREAM = (
    b"GET /a?b HTTP/1.1\r\nHost: h\r\nRange: bytes=0-\r\nA: 1\r\na: 2\r\n\r\n"
    b"POST /c HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nT: 1\r\n\r\n"
    b"PUT /d HTTP/1.1\r\nHost: h\r\nContent-Length: 19\r\n\r\nGET /e HTTP/1.0\r\n\r\n"
    b"HEAD /f HTTP/1.1\r\nHost: h\r\n\r\n"
)
places = st.integers(0, len(STREAM))


def parse(data, cuts=()):
    parser = RequestParser(Limits(), "client", lambda: None)
    bounds = [0, *sorted(cuts), len(data)]
    for start, end in pairwise(bounds):
        if not parser.ended:
            parser.feed(data[start:end])
    return [
        each.status
        if isinstance(each, Refusal)
        else (each.method, each.target, each.headers, each.body and each.body.complete)
        for each in parser.requests
    ]


def test_a_body_is_never_taken_for_a_request():
    requests = parse(STREAM)
    assert [request[1] for request in requests] == ["/a?b", "/c", "/d", "/f"]
    assert requests[0][2]["a"] == "1, 2" and "t" not in requests[2][2]


@given(
    st.lists(st.tuples(places, st.binary(max_size=3), st.integers(0, 3)), max_size=3),
    st.lists(places, max_size=20),
)
def test_any_bytes_parse_the_same_however_they_are_split(mutations, cuts):
    data = bytearray(STREAM)
    for place, inserted, removed in mutations:
        data[place : place + removed] = inserted
    assert parse(bytes(data), cuts) == parse(bytes(data))


FIELDS = b"Host: h\r\nA: 1\r\n\r\n"
PACKETS = [
    *(b"GET %b HTTP/1.1\r\n%b" % (target, FIELDS) for target in (b"/a", b"/b?c=%41", b"/\x7f")),
    b"GET /%b HTTP/1.1\r\n%b" % (b"a" * 8192, FIELDS),
    b"GET /a HTTP/1.1\r\nHost: h\r\nA: 2\r\n\r\n",
    b"GET /a HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n",
    b"GET /a HTTP/1.1\r\nHost: h\r\nUpgrade: x\r\n\r\n",
    b"GET /a HTTP/1.1\r\n%bGET /b HTTP/1.1\r\n%b" % (FIELDS, FIELDS),
    b"GET /a HTTP/1.1\r\n%bGE" % FIELDS,
    b"GET /a HTTP/1.1\r\nHost: h\r\nB: ",
    b"GET /a HTTP/1.1\r\n\r\n",
    b"GET /a HTTP/1.0\r\n%b" % FIELDS,
    b"PUT /a HTTP/1.1\r\nHost: h\r\nContent-Length: 34\r\n\r\n",
    b"\r\n",
    b"P",
]


@given(st.lists(st.sampled_from(PACKETS[:2]) | st.sampled_from(PACKETS), max_size=8))
def test_fields_that_repeat_from_request_to_request_parse_as_if_they_were_new(packets):
    data = b"".join(packets)
    # In pieces this short, no request line is ever seen whole.
    assert parse(data, accumulate(map(len, packets))) == parse(data, range(0, len(data), 7))
