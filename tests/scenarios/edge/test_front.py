"""The viewer port itself: framing, limits, and whom the edge will connect to."""

import random
import re
import socket
import ssl

import pytest
import trustme

from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import Answer, KiB, MiB, ScriptedOrigin, video
from tests.support.viewer import Viewer, finish, until_closed
from tests.support.waiting import wait_for


def request(target, *lines, method="GET", body=""):
    return "\r\n".join([f"{method} {target} HTTP/1.1", "Host: edge", *lines, "", body]).encode()


def statuses(replies):
    return [int(status) for status in re.findall(rb"HTTP/1\.1 (\d{3}) ", replies)]


def test_pipelined_requests_are_answered_in_order(origin, lone):
    titles = [origin.add(f"<{number}>".encode()) for number in range(5)]
    order = [random.Random(step).randrange(5) for step in range(2000)]

    replies = lone.raw(b"".join(request(titles[number].path) for number in order))
    assert [int(number) for number in re.findall(rb"<(\d)>", replies)] == order


def test_http_1_0_gets_a_body_of_unknown_length_without_chunks(origin, lone):
    title = origin.add(b"plain", {"Cache-Control": "private"}, ranges=False)
    title.tweak = lambda _, answer: answer.chunked()
    assert lone.raw(f"GET {title.path} HTTP/1.0\r\n\r\n".encode()).endswith(b"\r\n\r\nplain")


def test_a_body_is_asked_for_and_its_trailers_go_nowhere(origin, lone):
    title = origin.add(b"ok", {"Cache-Control": "no-store"})
    with lone.connect() as connection:
        fields = ("Expect: 100-continue", "Transfer-Encoding: chunked")
        connection.sendall(request(title.path, *fields, method="POST"))
        assert statuses(connection.recv(100)) == [100]
        connection.sendall(b"2\r\nhi\r\n0\r\nUser: smuggled\r\n\r\n")
        connection.sendall(request(title.path, "Connection: close"))
        assert statuses(until_closed(connection)) == [200, 200]
    assert [(seen.body, seen.headers["User"]) for seen in title.requests] == [
        (b"hi", None),
        (b"", None),
    ]


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (request("/", "Content-Length: 1", "Transfer-Encoding: chunked", method="POST"), 400),
        (request("/", "Content-Length: 1", "Content-Length: 2", method="POST"), 400),
        (request("/", "Content-Length: +1", method="POST"), 400),
        (request("/", "Transfer-Encoding: gzip, chunked", method="POST"), 400),
        (request("/", "Transfer-Encoding : chunked", method="POST"), 400),
        (request("/", "Content-Length: 5", body="hello"), 400),
        (
            request("/", "Connection: upgrade", "Upgrade: h2c", "Content-Length: 5", method="PUT"),
            400,
        ),
        (request("/", "A: b", " folded"), 400),
        (request("/", "Host: second"), 400),
        (b"GET / HTTP/1.1\r\n\r\n", 400),
        (b"GET / HTTP/1.1\nHost: edge\n\n", 400),
        (b"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n", 400),
        (request("/" + "a" * 9 * KiB), 414),
        (request("/", *[f"A{number}: {'a' * KiB}" for number in range(40)]), 431),
        (request("/", "A: " + "a" * MiB), 431),
        (request("/", f"Content-Length: {65 * MiB}", method="PUT"), 413),
    ],
    ids=lambda value: repr(value)[:70],
)
def test_ambiguous_or_oversized_requests_are_refused_and_end_the_connection(
    origin, lone, sent, status
):
    seen = len(origin.log)
    assert statuses(lone.raw(sent + request("/next"))) == [status]
    assert len(origin.log) == seen


def test_too_many_ranges_or_proxies(origin, lone):
    title = origin.add(video(100))
    assert lone.get(title, Range="bytes=" + ",".join(["0-1"] * 17)).status == 416
    assert lone.get(title, Via=", ".join(["1.1 loop"] * 20)).status == 508
    assert title.requests == []


def test_the_edge_connects_only_to_its_origin(origin, lone):
    with ScriptedOrigin() as elsewhere:
        host = elsewhere.url.removeprefix("http://")
        title = origin.add(b"ours")
        redirect = origin.add(b"", tweak=lambda *_: Answer(302, {"Location": elsewhere.url}))

        assert lone.raw(request(elsewhere.url + title.path)).endswith(b"ours")
        assert lone.get(origin.add(b"ours"), Host=host, X_Forwarded_Host=host).body == b"ours"
        assert origin.log[-1].headers["X-Forwarded-Host"] is None
        assert lone.get(redirect).headers["Location"] == elsewhere.url
        assert statuses(lone.raw(request(host, method="CONNECT"))) == [400]
        for target in (f"//{host}/", f"@{host}/", f"/@{host}", "/../x", "/%2e%2e%2fx", "/a%00"):
            assert statuses(lone.raw(request(target)))[0] in (400, 404)
        assert elsewhere.log == []


def test_a_viewer_cannot_pose_as_a_peer(origin, shared):
    title = origin.add(b"plain")
    query = '{"mode":"cached","sender":"lender","hops":1,"allowance":9,"version":"","purged":0}'

    assert Viewer(shared.url("child")).get(title, Coopcache_Query=query).body == b"plain"
    assert title.requests[0].headers["Coopcache-Query"] is None
    assert shared.admin("child")["lent"] == 0


def test_outside_text_stays_text_in_the_access_log(origin, shared, lone):
    title = origin.add(b"logged")
    lone.raw(request(title.path + "?signature=secret", 'User-Agent: a" 200 \\ \t\u00e9'))

    log = shared.file.parent / "lone-access.log"
    line = wait_for(lambda: re.search(rf".*GET {title.path}\?.*\n", log.read_text()))[0]
    assert '?signature=- HTTP/1.1" 200 6 "-" "a\\x22 200 \\x5C \\x09\\xC3\\xA9" site=lone' in line
    assert re.search(r" source=origin size=6 seconds=[0-9.]+$", line)


def test_mutated_requests_get_a_well_formed_reply_or_none(origin, shared, lone):
    title = origin.add(b"0123456789")
    seeds = [
        request(
            title.path, "Range: bytes=1-2,-3", 'If-None-Match: "a"', "Cache-Control: max-age=1"
        ),
        request(
            title.path, "Transfer-Encoding: chunked", method="POST", body="1\r\na\r\n0\r\n\r\n"
        ),
        request(title.path, "Content-Length: 2", "Expect: 100-continue", method="PUT", body="ab"),
        request(title.path + "?a=%41", "If-Modified-Since: Wed, 01 Jan 2020 00:00:00 GMT"),
    ]
    splinters = [
        b"\r",
        b"\n",
        b"\r\n",
        b"\0",
        b" ",
        b":",
        b"%",
        b"\xff",
        b"-",
        b"9" * 30,
        b",",
        b'"',
    ]
    chance = random.Random(8)
    for _ in range(600):
        sent = bytearray(b"".join(chance.choices(seeds, k=2)))
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(len(sent))
            sent[at : at + chance.choice([0, 0, 1, 5])] = chance.choice(splinters)
        replies = lone.raw(sent)
        assert not replies or statuses(replies[:20])
    assert lone.get(title).body == title.body
    assert "Traceback" not in shared.log("lone")


@pytest.fixture(scope="module")
def strict(origin, tmp_path_factory):
    limits = {"connections": 8, "idle_timeout": 1, "request_timeout": 0.5, "send_timeout": 0.5}
    with LiveCluster(
        tmp_path_factory.mktemp("strict"),
        origin.url,
        edges=1,
        controllers=0,
        mapping_servers=0,
        edge={"capacity": "256MiB"},
        tables={"limits": limits},
    ) as cluster:
        yield cluster


def open_connections(cluster):
    return cluster.metrics("e1")("coopcache_edge_viewer_connections")


def test_idle_and_slow_clients_are_dropped(origin, strict):
    viewer = Viewer(strict.url("e1"))
    with viewer.connect() as idle, viewer.connect() as slow, viewer.connect() as slow_body:
        slow.sendall(b"GET / HTTP/1.1\r\nHo")
        slow_body.sendall(request("/", "Content-Length: 5", method="PUT", body="a"))
        assert statuses(until_closed(slow)) == statuses(until_closed(slow_body)) == [408]
        assert until_closed(idle) == b""


def test_one_connection_too_many_is_refused(strict):
    viewer = Viewer(strict.url("e1"))
    wait_for(lambda: open_connections(strict) == 0)
    connections = [viewer.connect() for _ in range(9)]
    assert statuses(until_closed(connections[-1])) == [503]
    for connection in connections:
        connection.close()


def test_a_viewer_who_stops_reading_bounds_read_ahead_and_times_out(origin, strict):
    size, chunk = 1024 * MiB, video(MiB)

    def a_gibibyte(request, _):
        first, last = map(int, request.headers["Range"][6:].split("-"))
        fields = {"Content-Range": f"bytes {first}-{last}/{size}", "ETag": '"big"'}
        return Answer(206, fields | {"Cache-Control": "max-age=60"}, chunk)

    title = origin.add(b"", tweak=a_gibibyte)
    wait_for(lambda: open_connections(strict) == 0)
    stalled = Viewer(strict.url("e1")).begin(title)
    stalled.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * KiB)
    response = stalled.getresponse()

    wait_for(lambda: open_connections(strict) == 0)
    assert title.sent <= 12 * MiB
    assert finish(response).failed


def test_tls_to_viewers_and_to_the_origin(tmp_path):
    authority = trustme.CA()
    identity = authority.issue_cert("127.0.0.1")
    identity.private_key_and_cert_chain_pem.write_to_path(tmp_path / "edge.pem")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    serving, trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context()
    identity.configure_cert(serving)
    authority.configure_trust(trusting)

    with ScriptedOrigin(serving) as origin:
        origins = [{"url": origin.url, "ca": "ca.pem"}, {"url": origin.url, "prefix": "/doubted/"}]
        edge = {"tls": {"cert": "edge.pem", "key": "edge.pem"}}
        alone = {"edges": 1, "controllers": 0, "mapping_servers": 0}
        with LiveCluster(tmp_path, origins, edge=edge, **alone) as cluster:
            viewer = Viewer(cluster.url("e1"), trusting)
            for title in (origin.add(video(3 * MiB)), origin.add(video(MiB)), origin.add(b"small")):
                assert [viewer.get(title).body for _ in range(3)] == [title.body] * 3
            assert viewer.get(origin.add(b"x", folder="/doubted")).status == 502
