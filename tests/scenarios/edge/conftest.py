"""One cluster serves most of these scenarios, since each uses paths of its own."""

import threading

import pytest

from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import ScriptedOrigin
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

SIGNING_KEY = "a key for the tests"
_ALONE = {"iccb_up": 0, "iccb_down": 0}


@pytest.fixture(scope="session")
def origin():
    with ScriptedOrigin() as server:
        yield server


@pytest.fixture(scope="session")
def shared(origin, tmp_path_factory):
    origins = [
        {"url": origin.url, "ignore_query": ["token", "CMCD"]},
        {"url": origin.url, "prefix": "/signed/", "signing_key": SIGNING_KEY},
        {"url": origin.url, "prefix": "/replicas/", "validator": "last-modified"},
        {"url": origin.url, "prefix": "/slow/", "read_timeout": "1s"},
        {
            "url": origin.url,
            "prefix": "/overruled/",
            "lifetimes": [{"pattern": "*.m3u8", "ttl": "500ms", "override": True}],
        },
        {"url": origin.url, "prefix": "/sticky/", "drop_cookies": True},
        {
            "url": f"{origin.url}/base",
            "prefix": "/mounted",
            "strip_prefix": True,
            "host": "video.example",
            "lifetimes": [{"pattern": "*.bin", "ttl": "1h"}],
        },
    ]
    edges = [
        {"name": "lone", "access_log": "lone-access.log", **_ALONE},
        {"name": "peer"},
        {"name": "lender"},
        {"name": "parent", **_ALONE},
        {"name": "child", "parent": "parent", **_ALONE},
    ]
    with LiveCluster(
        tmp_path_factory.mktemp("shared"),
        origins,
        edges=edges,
        edge={"capacity": "256MiB"},
        controllers=0,
        # Generous, so that a busy test machine is not taken for a frozen peer.
        tables={
            "limits": {"peer_timeout": "5s", "borrow_delay": "5s"},
            "mapping": {"lookup_timeout": "2s"},
        },
    ) as cluster:
        yield cluster
        for edge in edges:
            assert "Traceback" not in cluster.log(edge["name"])


@pytest.fixture
def lone(shared):
    return Viewer(shared.url("lone"))


@pytest.fixture(params=["lone", "peer", "child"])
def edge(request, shared):
    """An edge alone, one with a peer, and one under a parent. `beside` is whom it can draw on."""
    viewer = Viewer(shared.url(request.param))
    viewer.name = request.param
    viewer.beside = Viewer(
        shared.url({"peer": "lender", "child": "parent"}.get(viewer.name, "lone"))
    )
    return viewer


@pytest.fixture
def gate():
    """Holds the origin's reply until it is set."""
    event = threading.Event()
    yield event
    event.set()


@pytest.fixture
def held(shared):
    """Waits until an edge has stored exactly these chunks of a title."""

    def wait(name, title, chunks):
        wait_for(lambda: shared.admin(name, f"/locate?path={title.path}")["chunks"] == chunks)

    return wait
