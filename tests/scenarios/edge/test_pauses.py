"""One side stops reading: only that side may be timed out, and no cut body may look whole."""

import os
import socket
import ssl
import time
from contextlib import closing, suppress

import pytest
import trustme

from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import KiB, MiB, video
from tests.support.viewer import Viewer, finish
from tests.support.waiting import wait_for

PATIENCE = 1


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


@pytest.fixture(scope="module")
def cluster(origin, authority, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pauses")
    identity = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    identity.write_to_path(folder / "edge.pem")
    edges = [{"name": "plain"}, {"name": "secure", "tls": {"cert": "edge.pem", "key": "edge.pem"}}]
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        deaf_url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        origins = [
            {"url": origin.url, "read_timeout": PATIENCE},
            {"url": deaf_url, "prefix": "/deaf/", "read_timeout": PATIENCE},
        ]
        limits = {"limits": {"send_timeout": 3 * PATIENCE}}
        with LiveCluster(
            folder, origins, edges=edges, controllers=0, mapping_servers=0, tables=limits
        ) as cluster:
            yield cluster
            assert "Traceback" not in cluster.log("plain") + cluster.log("secure")


@pytest.fixture
def over_tls(cluster, authority):
    """Sends a request, and gives the socket."""
    trusting, viewer = ssl.create_default_context(), Viewer(cluster.url("secure"))
    authority.configure_trust(trusting)

    def send(request):
        line = trusting.wrap_socket(viewer.connect(), server_hostname="127.0.0.1")
        line.sendall(request.encode())
        return line

    return send


def test_a_viewers_pause_is_not_taken_for_the_origins_silence(origin, cluster):
    def in_small_chunks(request, answer):
        answer.chunked()
        answer.body = [title.body[at : at + 8 * KiB] for at in range(0, 16 * MiB, 8 * KiB)]

    private = {"Cache-Control": "private"}
    title = origin.add(video(16 * MiB), private, ranges=False, tweak=in_small_chunks)
    with closing(Viewer(cluster.url("plain")).begin(title)) as connection:
        response = connection.getresponse()
        time.sleep(1.5 * PATIENCE)  # The pause itself.
        assert finish(response).body == title.body


def test_an_upload_that_the_origin_does_not_read_times_out(cluster):
    head = f"PUT /deaf/film HTTP/1.1\r\nHost: edge\r\nContent-Length: {32 * MiB}\r\n\r\n"
    with Viewer(cluster.url("plain")).connect() as line:
        with suppress(ConnectionError):
            line.sendall(head.encode() + bytes(32 * MiB))
        assert line.recv(12) == b"HTTP/1.1 504"


def test_a_cut_body_of_unstated_length_ends_in_a_reset_over_tls(origin, over_tls):
    def cut(request, answer):
        answer.chunked()
        answer.cut(300 * KiB)

    title = origin.add(video(MiB), {"Cache-Control": "no-store"}, ranges=False, tweak=cut)
    with over_tls(f"GET {title.path} HTTP/1.0\r\n\r\n") as line, pytest.raises(ConnectionError):
        # Beneath TLS, since Python reports a reset there as a mere end.
        while socket.socket.recv(line, MiB):
            pass


def test_a_tls_viewer_who_never_says_goodbye_is_let_go(cluster, over_tls):
    def sockets():
        folder, names = f"/proc/{cluster.pid('secure')}/fd", set()
        for number in os.listdir(folder):
            with suppress(FileNotFoundError):
                names.add(os.readlink(f"{folder}/{number}"))
        return {name for name in names if name.startswith("socket:")}

    before = sockets()
    with over_tls("GET /a HTTP/1.0\r\nCache-Control: only-if-cached\r\n\r\n") as line:
        assert line.recv(12) == b"HTTP/1.1 504"
        assert sockets() - before
        wait_for(lambda: not sockets() - before, timeout=20)
