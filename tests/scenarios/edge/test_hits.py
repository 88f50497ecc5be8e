"""The shortcut for plain hits: replies larger than a socket, and summaries that must not linger."""

import os
import re
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import parse_headers

import pytest
import trustme

from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import Answer, KiB, MiB, video
from tests.support.viewer import Viewer, finish, until_closed
from tests.support.waiting import wait_for

ALONE = {"edges": 1, "controllers": 0, "mapping_servers": 0}


@pytest.fixture(scope="module")
def cluster(origin, tmp_path_factory):
    with LiveCluster(
        tmp_path_factory.mktemp("hits"),
        origin.url,
        edge={"capacity": "256MiB", "access_log": "access.log"},
        tables={"limits": {"record_memory": "64KiB", "send_timeout": 2}},
        **ALONE,
    ) as cluster:
        yield cluster
        assert "Traceback" not in cluster.log("e1")


@pytest.fixture
def viewer(cluster):
    return Viewer(cluster.url("e1"))


def stored(cluster, title):
    """Has the title fetched and hit, and then its record, but not its summary, forgotten."""
    viewer, chunks = Viewer(cluster.url("e1")), -(-len(title.body) // MiB)
    viewer.get(title)
    wait_for(lambda: len(cluster.admin("e1", f"/locate?path={title.path}")["chunks"]) == chunks)
    assert viewer.get(title).cache_status[0] == "hit"
    for number in range(20):
        viewer.get(f"/absent/{number}", Cache_Control="only-if-cached")
    return title


def get(title):
    return f"GET {title.path} HTTP/1.1\r\nHost: edge\r\n\r\n".encode()


def logged(cluster, title):
    text = (cluster.file.parent / "access.log").read_text()
    return [int(sent) for sent in re.findall(rf'GET {title.path} HTTP/1.1" 200 (\d+)', text)]


def test_long_hits_and_misses_follow_each_other_on_a_half_closed_connection(
    origin, cluster, viewer
):
    long, short = (
        stored(cluster, origin.add(video(13 * MiB))),
        stored(cluster, origin.add(b"short")),
    )
    order = [long, short, long, origin.add(video(9 * MiB)), long]

    rest = viewer.raw(b"".join(map(get, order)))
    for title in order:
        head, _, rest = rest.partition(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 200") and rest[: len(title.body)] == title.body
        rest = rest[len(title.body) :]
    assert rest == b""
    wait_for(lambda: logged(cluster, long) == [13 * MiB] * 5)


def test_long_and_short_hits_follow_each_other_over_tls(origin, tmp_path):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    identity = authority.issue_cert("127.0.0.1")
    identity.private_key_and_cert_chain_pem.write_to_path(tmp_path / "edge.pem")
    authority.configure_trust(trusting)
    edge = {"capacity": "64MiB", "tls": {"cert": "edge.pem", "key": "edge.pem"}}
    long, short = origin.add(video(13 * MiB)), origin.add(b"short")
    order = [long, short, long, long, short]

    with LiveCluster(tmp_path, origin.url, edge=edge, **ALONE) as cluster:
        viewer = Viewer(cluster.url("e1"), trusting)
        for title in (long, short):
            cluster.admin("e1", "/preload", {"path": title.path})
            viewer.get(title)
        with trusting.wrap_socket(viewer.connect(), server_hostname="127.0.0.1") as connection:
            connection.sendall(b"".join(map(get, order)))
            with connection.makefile("rb") as replies:
                for title in order:
                    assert replies.readline().startswith(b"HTTP/1.1 200")
                    assert "; hit" in parse_headers(replies)["Cache-Status"]
                    assert replies.read(len(title.body)) == title.body


def test_a_viewer_who_stalls_on_a_hit_is_reset_and_logged(origin, cluster, viewer):
    title = stored(cluster, origin.add(video(16 * MiB)))
    response = viewer.begin(title).getresponse()

    wait_for(lambda: len(logged(cluster, title)) == 3)
    assert 0 < logged(cluster, title)[2] < 16 * MiB
    assert finish(response).failed


def test_a_viewer_who_reads_slowly_is_not_taken_for_stalled(origin, cluster, viewer):
    title = stored(cluster, origin.add(video(16 * MiB)))
    with socket.socket() as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 * KiB)
        connection.connect(viewer.address)
        connection.sendall(get(title))
        connection.shutdown(socket.SHUT_WR)
        received, until = b"", time.monotonic() + 3.5
        while time.monotonic() < until:
            received += connection.recv(4 * KiB)
            time.sleep(0.05)  # The pace is the subject: too slow to make room in the edge's socket.
        assert (received + until_closed(connection)).endswith(title.body)


def test_an_edge_that_is_stopped_finishes_the_hit_under_way(origin, tmp_path):
    with LiveCluster(tmp_path, origin.url, **ALONE) as cluster, ThreadPoolExecutor() as pool:
        title = stored(cluster, origin.add(video(16 * MiB)))
        viewer = Viewer(cluster.url("e1"))
        with viewer.connect() as idle:
            response = viewer.begin(title).getresponse()
            stopped = pool.submit(cluster.stop, "e1")
            assert until_closed(idle) == b""
        assert finish(response).body == title.body
        assert stopped.result() == [0]


@pytest.mark.parametrize(
    ("asked", "purged", "prefix"), [("", "", False), ("?v=1", "", False), ("/a", "/", True)]
)
def test_a_purge_reaches_an_object_of_which_only_the_summary_is_left(
    origin, cluster, viewer, asked, purged, prefix
):
    title, spared = origin.add(b"old"), stored(cluster, origin.add(b"spared"))
    path, title.path = title.path, title.path + asked
    origin.titles[title.path] = title
    stored(cluster, title)
    title.body = b"new, with the same ETag"

    cluster.admin("e1", "/purge", {"path": path + purged, "prefix": prefix})
    assert [viewer.get(title).body for _ in range(3)] == [title.body] * 3
    assert viewer.get(spared).body == b"spared" and len(spared.requests) == 1


def test_more_chunks_than_stay_open_are_hit_replaced_and_found_damaged(origin, cluster, viewer):
    titles = [origin.add(video(64 * KiB + number)) for number in range(48)]
    for title in titles:
        cluster.admin("e1", "/preload", {"path": title.path})
    for title in titles * 3:
        got = viewer.get(title)
        assert (got.cache_status[0], got.body) == ("hit", title.body)

    for title in titles:
        title.body = title.body[::-1]
        cluster.admin("e1", "/purge", {"path": title.path})
        cluster.admin("e1", "/preload", {"path": title.path})
    assert all(viewer.get(title).body == title.body for title in titles * 3)

    for file in cluster.file.parent.glob("**/chunks/*/*"):
        if 64 * KiB < file.stat().st_size < 66 * KiB:
            os.truncate(file, 10 * KiB)
    # A file that was open may cut one reply short. None is wrong, and none stays damaged.
    assert all(title.body.startswith(viewer.get(title).body) for title in titles)
    assert all(viewer.get(title).body == title.body for title in titles)


def test_hits_follow_what_a_revalidation_learns(origin, cluster, viewer):
    title = stored(cluster, origin.add(b"first", {"Link": "a"}))

    title.headers["Link"] = "b"
    viewer.get(title, Cache_Control="no-cache")
    assert viewer.get(title).headers["Link"] == "b"

    title.replace(b"the second")
    viewer.get(title, Cache_Control="no-cache")
    assert viewer.get(title).body == b"the second"

    title.headers["Vary"] = "Accept-Language"
    title.replace(b"in French")
    viewer.get(title, Cache_Control="no-cache", Accept_Language="fr")
    title.replace(b"in German")
    assert viewer.get(title, Accept_Language="fr").body == b"in French"
    assert viewer.get(title, Accept_Language="de").body == b"in German"


def test_hits_follow_new_fields_that_come_with_the_same_bytes(origin, cluster, viewer):
    def never_304(request, answer):
        return Answer(200, dict(title.headers), title.body)

    title = origin.add(b"same", {"Link": "a"}, tweak=never_304)
    stored(cluster, title)

    title.headers["Link"] = "b"
    viewer.get(title, Cache_Control="no-cache")
    assert viewer.get(title).headers["Link"] == "b"


def test_a_summary_ends_when_its_object_begins_to_vary(origin, cluster, viewer):
    title = stored(cluster, origin.add(b"for all"))
    title.headers["Vary"] = "Accept-Language"
    title.replace(b"in French")

    viewer.get(title, Cache_Control="no-cache", Accept_Language="fr")
    assert viewer.get(title, Accept_Language="fr").body == b"in French"


def test_a_write_reaches_an_object_of_which_only_the_summary_is_left(origin, cluster, viewer):
    title = stored(cluster, origin.add(b"old"))
    title.body = b"new, with the same ETag"

    assert viewer.get(title, "PUT", b"x").status == 200
    assert [viewer.get(title).body for _ in range(3)] == [title.body] * 3


def test_hits_end_when_the_origin_withdraws_the_object(origin, cluster, viewer):
    title = stored(cluster, origin.add(b"public"))
    title.headers["Cache-Control"] = "no-store"
    title.replace(b"private")

    viewer.get(title, Cache_Control="no-cache")
    assert [viewer.get(title).body for _ in range(3)] == [b"private"] * 3


def test_a_summary_that_is_silent_on_cors_does_not_answer_a_new_site(origin, cluster, viewer):
    def allow(request, answer):
        answer.headers["Access-Control-Allow-Origin"] = request.headers["Origin"]

    title = stored(cluster, origin.add(b"segment", tweak=allow))

    granted = viewer.get(title, Origin="https://site").headers["Access-Control-Allow-Origin"]
    assert granted == "https://site"


def test_hits_age_and_go_stale(origin, cluster, viewer):
    title = origin.add(b"old", {"Cache-Control": "max-age=3"})
    viewer.get(title)
    title.replace(b"new")

    assert wait_for(lambda: viewer.get(title).headers["Age"] != "0")
    wait_for(lambda: viewer.get(title).body == b"new")
    assert len(title.requests) == 2


def test_a_record_with_bytes_that_are_not_utf_8_is_read_back(origin, cluster, viewer):
    title = origin.add(b"body", {"Link": "caf\xe9"})
    stored(cluster, title)

    assert viewer.get(title, Cache_Control="max-stale").headers["Link"] == "caf\xe9"
    assert len(title.requests) == 1


def test_hits_on_a_title_that_varies_count_as_much_as_any(origin, tmp_path):
    varied, plain = origin.add(b"x", {"Vary": "Origin"}), origin.add(b"x")
    settings = {"edges": 1, "mapping_servers": 0, "report_interval": "200ms"}
    with LiveCluster(tmp_path, origin.url, **settings) as cluster:
        Viewer(cluster.url("e1")).raw((get(varied) + get(plain)) * 1000)

        def counted_alike():
            rates = [each["requests_per_second"] for each in cluster.admin("c1")["titles"]]
            return len(rates) == 2 and rates[1] > 0.9 * rates[0]

        wait_for(counted_alike)
