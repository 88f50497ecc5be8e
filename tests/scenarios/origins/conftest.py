"""One cluster with an origin of each kind. Every scenario runs alone, and through a parent."""

import ssl
import threading
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import trustme

from testbed.ports import free_ports
from tests.support.cluster import LiveCluster
from tests.support.forward_proxy import ForwardProxy
from tests.support.scripted_origin import KiB, ScriptedOrigin
from tests.support.viewer import Viewer

CHUNK = 64 * KiB
SECRET = "hunter2-and-more"
NEW_KEY, OLD_KEY = "the new signing key", "the old signing key"
CORS = {"Access-Control-Allow-Origin": "*"}


@pytest.fixture(scope="session")
def servers(tmp_path_factory):
    authority, ca = trustme.CA(), tmp_path_factory.mktemp("ca") / "ca.pem"
    authority.cert_pem.write_to_path(ca)
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("secure.invalid").configure_cert(serving)
    with ExitStack() as stack:
        origin, other, secure = (
            stack.enter_context(ScriptedOrigin(t)) for t in (None, None, serving)
        )
        names = {"plain.invalid": origin.server_address, "secure.invalid": secure.server_address}
        proxy = stack.enter_context(ForwardProxy(names, f"edge:{SECRET}"))
        yield SimpleNamespace(origin=origin, other=other, secure=secure, proxy=proxy, ca=ca)


@pytest.fixture
def origin(servers):
    return servers.origin


@pytest.fixture
def other(servers):
    """A mirror, a store or a second site, according to the prefix."""
    return servers.other


@pytest.fixture(scope="session")
def cluster(servers, tmp_path_factory):
    url, other, proxy = servers.origin.url, servers.other.url, servers.proxy.url
    [dead] = free_ports(1)
    keyed = {"headers": {"X-Key": SECRET, "X-Unwanted": ""}}
    signed = {"signing_key": [NEW_KEY, OLD_KEY]}
    by_prefix = {
        "/": {},
        "/stored/": {"follow_redirects": [other.removeprefix("http://")], **keyed},
        "/keyed/": {"response_headers": CORS | {"X-Internal": ""}, **keyed},
        "/overridden/": {"lifetimes": [{"pattern": "*.mp4", "ttl": "1h", "override": True}]},
        "/dead/": {"url": f"http://127.0.0.1:{dead}", "backups": [other], **keyed},
        "/ailing/": {"backups": [other], "read_timeout": "2s"},
        "/proxied/": {"url": "http://plain.invalid", "proxy": proxy},
        "/tunnelled/": {"url": "https://secure.invalid", "proxy": proxy, "ca": servers.ca},
        "/shut-out/": {"url": "http://plain.invalid", "proxy": proxy.replace("edge:", "nobody:")},
        "/bucket/": {"s3": {"region": "eu-west-1", "access_key": "id", "secret_key": SECRET}},
        "/signed/": signed,
    }
    origins = [{"url": url, "prefix": prefix, **keys} for prefix, keys in by_prefix.items()]
    origins += [
        {"url": other, "viewer_hosts": ["b.example", "www.b.example"]},
        {"url": other, "viewer_hosts": ["b.example"], "prefix": "/signed/", **signed},
    ]
    names = ("lone", "parent", "child")
    edges = [{"name": name, "access_log": f"{name}-access.txt"} for name in names]
    edges[2]["parent"] = "parent"
    with LiveCluster(
        tmp_path_factory.mktemp("origins"),
        origins,
        edges=edges,
        edge={"capacity": "512MiB", "iccb_up": 0, "iccb_down": 0},
        controllers=0,
        mapping_servers=0,
        chunk_size=CHUNK,
        # Generous, so that a busy test machine is not taken for a frozen parent.
        tables={"limits": {"peer_timeout": "5s"}},
    ) as cluster:
        yield cluster
        for name in names:
            assert "Traceback" not in cluster.log(name)
            assert SECRET not in cluster.log(name) + str(cluster.admin(name))


@pytest.fixture(params=["lone", "child"])
def edge(request, cluster):
    viewer = Viewer(cluster.url(request.param))
    viewer.name, viewer.url = request.param, cluster.url(request.param)
    return viewer


@pytest.fixture
def gate():
    event = threading.Event()
    yield event
    event.set()
