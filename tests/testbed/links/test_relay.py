"""Times are only ever bounded from below, which a busy machine cannot break."""

import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import pytest

from coopcache.errors import BadInput
from testbed.links import Link, LinkSet
from testbed.links.link import named_links
from testbed.links.network import Network
from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, ScriptedOrigin, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def network():
    with Network() as network:
        yield network


@pytest.fixture
def connect(network, request):
    """Gives both ends of a new connection across the link that is named after the test."""
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))

        def connect(link):
            url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            port = urlsplit(network.behind(url, request.node.name, link)).port
            near = stack.enter_context(socket.create_connection(("127.0.0.1", port), 20))
            far = stack.enter_context(listener.accept()[0])
            far.settimeout(20)
            return near, far

        yield connect


def send_all(connection, data):
    connection.sendall(data)
    connection.shutdown(socket.SHUT_WR)


def read_all(connection):
    return b"".join(iter(lambda: connection.recv(2**20), b""))


def test_a_new_connection_and_an_exchange_each_cost_a_round_trip(connect):
    began = time.monotonic()
    near, far = connect(Link(0.1))
    send_all(near, b"question")
    assert read_all(far) == b"question"
    send_all(far, b"answer")
    assert read_all(near) == b"answer"
    assert time.monotonic() - began > 0.195


def test_connections_share_a_link_equally_and_each_direction_is_counted(connect, network, request):
    pairs = [connect(Link(0.01, 2e6)) for _ in range(2)]
    data = random.Random(0).randbytes(400_000)
    with ThreadPoolExecutor(4) as pool:
        began = time.monotonic()
        for _, far in pairs:
            pool.submit(send_all, far, data)
        got = list(pool.map(lambda pair: (read_all(pair[0]), time.monotonic() - began), pairs))
    assert [body for body, _ in got] == [data, data]
    # In turn, the first would have been done after 0.2 s.
    assert min(seconds for _, seconds in got) > 0.3 and max(seconds for _, seconds in got) > 0.4
    assert network.carried(request.node.name) == (0, 800_000)


@pytest.mark.parametrize("link", [Link(0.01, 10_000), Link(0.01, 1e7)], ids=["thin", "unread"])
def test_a_sender_is_held_back_and_loses_nothing_when_the_link_changes(
    connect, network, request, link
):
    near, far = connect(link)
    data, taken = random.Random(1).randbytes(4 * 2**20), 0
    far.settimeout(0.2)
    with suppress(TimeoutError):
        while taken < len(data):
            taken += far.send(data[taken : taken + 16 * KiB])
    assert taken < 2 * 2**20
    far.settimeout(20)
    network.set(request.node.name, Link())
    with ThreadPoolExecutor(1) as pool:
        pool.submit(send_all, far, data[taken:])
        assert read_all(near) == data


def test_a_sender_learns_that_the_receiver_has_left(connect):
    near, far = connect(Link(0.01, 1e7))
    near.close()
    with pytest.raises(ConnectionError):
        far.sendall(bytes(50 * 2**20))


def test_a_reply_stops_at_an_armed_marker_and_the_next_passes(connect, network):
    network.arm(None, b"STOP")
    for expected in (b"before ", b"before STOP after"):
        near, far = connect(Link())
        send_all(far, b"before STOP after")
        assert read_all(near) == expected
        assert network.has_tripped(None)


def test_each_site_has_its_own_links(tmp_path):
    links = LinkSet(Link(0.02, 1e7), Link(0.004, 1e7), control=Link(0.004, 1e6))
    with (
        ScriptedOrigin() as origin,
        LiveCluster(tmp_path, origin.url, links=links, controllers=0) as cluster,
    ):
        carried, seeds = cluster.network.carried, iter(range(1000))

        def borrowed():
            title = origin.add(video(256 * KiB, next(seeds)))
            for edge in ("e1", "e2"):
                assert Viewer(cluster.url(edge)).get(title).body == title.body
                time.sleep(0.2)
            return carried("e2/peer").received > 256 * KiB

        wait_for(borrowed, timeout=30)
        assert carried("e1/peer") == carried("e2/peer")[::-1]
        assert carried("e1/origin").received > carried("e2/origin").received + 200 * KiB
        assert min(*carried("e1/control"), *carried("e2/control")) > 0
        assert carried("e1/parent") == (0, 0)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Link(-1, 1), "round trip"),
        (lambda: Link(0, 0), "rate"),
        (lambda: Link(0, float("nan")), "rate"),
        (lambda: named_links("moon"), "campus, mobile, satellite"),
    ],
)
def test_an_impossible_link_is_refused(make, cause):
    with pytest.raises(BadInput, match=cause):
        make()
