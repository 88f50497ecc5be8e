"""SIGTERM: replies in flight finish, and nothing else holds an edge up."""

import signal
import socket
import ssl
import threading
from contextlib import closing

import pytest
import trustme

from coopcache.errors import RunFailed
from coopcache.process.admin_client import fetch
from testbed.links.link import MBIT, Link
from testbed.links.network import Network
from tests.support.certificates import write_pair
from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, MiB, ScriptedOrigin, video
from tests.support.viewer import Viewer, finish, until_closed
from tests.support.waiting import wait_for

ALONE = {"controllers": 0, "mapping_servers": 0}


@pytest.fixture(scope="module")
def origin():
    with ScriptedOrigin() as server:
        yield server


def begin_drain(live, name):
    live.send_signal(name, signal.SIGTERM)
    wait_for(lambda: "stopping" in live.log(name))


def with_small_window(viewer, title):
    """A reply that the edge can hand to the kernel long before the viewer has it."""
    connection = viewer.connect()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * KiB)
    if viewer.tls:
        connection = viewer.tls.wrap_socket(connection, server_hostname="127.0.0.1")
    connection.sendall(f"GET {title.path} HTTP/1.1\r\nHost: x\r\n\r\n".encode())
    assert connection.recv(12) == b"HTTP/1.1 200"
    return connection


@pytest.mark.parametrize("secure", [False, pytest.param(True, marks=pytest.mark.long)])
def test_what_is_under_way_finishes_and_idle_viewers_go_at_once(origin, tmp_path, secure):
    authority, client = trustme.CA(), None
    keys = {"tls": write_pair(tmp_path, authority, "127.0.0.1")} if secure else {}
    if secure:
        authority.configure_trust(client := ssl.create_default_context())
    gate = threading.Event()
    stored, small = origin.add(video(12 * MiB)), origin.add(video(MiB))
    slow = origin.add(video(3 * MiB), tweak=lambda _, answer: answer.pause(KiB, gate))
    with LiveCluster(tmp_path, origin.url, edges=[keys], **ALONE) as live:
        viewer = Viewer(live.url("e1"), client)
        assert [viewer.get(title).body for title in (stored, small)] == [stored.body, small.body]
        idle, hit, miss = (viewer.begin(title) for title in (small, stored, slow))
        finish(idle.getresponse())
        replies = hit.getresponse(), miss.getresponse()
        upload = viewer.begin(small, "PUT", Content_Length="4")
        behind, new = with_small_window(viewer, small), viewer.connect()
        begin_drain(live, "e1")

        new = client.wrap_socket(new, server_hostname="127.0.0.1") if secure else new
        new.sendall(b"HEAD /none HTTP/1.1\r\nHost: x\r\n\r\n")
        assert b"Connection: close" in until_closed(new)
        assert idle.sock.recv(1) == b""
        with pytest.raises(ConnectionRefusedError):
            viewer.connect()
        with pytest.raises(RunFailed, match="503"):
            fetch(live.trust, live.node("e1").admin, "/readyz")
        upload.send(b"late")
        assert finish(upload.getresponse()).status == 200
        assert b"late" in [request.body for request in small.requests]
        gate.set()
        assert [finish(reply).body for reply in replies] == [stored.body, slow.body]
        assert live.exit_status("e1", within=0.3) is None
        assert until_closed(behind).endswith(small.body)
        assert live.exit_status("e1", within=10) == 0
        assert "WARNING" not in live.log("e1")


def test_a_reply_that_never_ends_is_cut_by_the_timeout_or_by_a_second_signal(origin, tmp_path):
    title = origin.add(video(24 * MiB))
    tables = {"limits": {"drain_timeout": "1h", "send_timeout": "1h"}}
    with LiveCluster(tmp_path, origin.url, tables=tables, **ALONE) as live:
        with live.editing() as file:
            file["limits"]["drain_timeout"] = "100ms"
        live.hang_up("e2")
        for name in ("e1", "e2"):
            with closing(Viewer(live.url(name)).begin(title)) as connection:
                reply = connection.getresponse()
                begin_drain(live, name)
                if name == "e1":
                    live.send_signal(name, signal.SIGINT)
                assert live.exit_status(name, within=20) == 0
                assert not finish(reply).complete
                assert "cutting short the replies still in flight: 1" in live.log(name)


@pytest.mark.long
def test_nobody_tries_to_borrow_from_an_edge_that_drains(origin, tmp_path):
    gate = threading.Event()
    title = origin.add(video(64 * KiB))
    slow = origin.add(video(64 * KiB), tweak=lambda _, answer: answer.pause(KiB, gate))
    tables = {"mapping": {"edge_timeout": "1h", "lookup_timeout": "5s"}}
    with LiveCluster(tmp_path, origin.url, controllers=0, policy="lru", tables=tables) as live:

        def listed():
            return live.metrics("m1")("coopcache_mapping_listed_chunks")

        wait_for(lambda: live.metrics("m1")("coopcache_mapping_edges") == 2)
        first, second = Viewer(live.url("e1")), Viewer(live.url("e2"))
        first.get(title)
        wait_for(lambda: listed() == 1)
        reply = first.begin(slow).getresponse()
        begin_drain(live, "e1")
        wait_for(lambda: listed() == 0)
        assert second.get(title).source == "origin"
        assert live.metrics("e2")("coopcache_edge_borrows_total") == 0
        gate.set()
        assert finish(reply).body == slow.body
        assert live.exit_status("e1", within=20) == 0
        assert not [name for name in ("m1", "e1", "e2") if "WARNING" in live.log(name)]
        live.restart("e1")
        assert first.get(slow).source == "local"


@pytest.mark.long
def test_a_distant_viewer_on_a_thin_link_gets_the_whole_reply(origin, tmp_path):
    authority, client = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(client)
    title, keys = origin.add(video(3 * MiB)), {"tls": write_pair(tmp_path, authority, "127.0.0.1")}
    with Network() as network, LiveCluster(tmp_path, origin.url, edges=[keys], **ALONE) as live:
        url = network.behind(live.url("e1"), "viewer", Link(0.6, 6 * MBIT))
        reply = Viewer(url, client).begin(title).getresponse()
        begin_drain(live, "e1")
        assert finish(reply).body == title.body
        assert live.exit_status("e1", within=20) == 0
