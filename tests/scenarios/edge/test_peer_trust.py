"""An edge's peer and admin ports turn strangers away, and members still borrow."""

import ssl

import pytest
import trustme

from tests.controller.test_trust import identity
from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import MiB, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

QUERY = '{"mode":"parent","sender":"e2","hops":2,"allowance":0,"version":"","purged":0}'
SECRET = "known to the cluster"


def status_for(endpoint, tls, path, **fields):
    try:
        return Viewer(f"//{endpoint}", tls).get(path, **fields).status
    except ssl.SSLError:
        return 0


@pytest.mark.parametrize("way", ["secret", "tls"])
def test_only_members_may_use_the_internal_ports(origin, tmp_path, way):
    ours, title = trustme.CA(), origin.add(b"for members")
    setting = SECRET if way == "secret" else identity(tmp_path, "member", ours, ours)
    strangers = [None]
    if way == "tls":
        strangers += [ssl.create_default_context(cafile=setting["ca"]) for _ in range(2)]
        trustme.CA().issue_cert("127.0.0.1").configure_cert(strangers[-1])
    with LiveCluster(tmp_path, origin.url, controllers=0, **{way: setting}) as cluster:
        edge, guess = cluster.node("e1"), "Bearer a guess"
        for tls in strangers:
            assert status_for(edge.peer, tls, title, Coopcache_Query=QUERY) in (0, 401)
            assert status_for(
                edge.peer, tls, title, Coopcache_Query=QUERY, Coopcache_Secret=guess
            ) in (0, 401)
            for page in ("/metrics", "/status", "/locate?path=/"):
                assert status_for(edge.admin, tls, page, Authorization=guess) in (0, 401)
        assert title.requests == []

        def borrows():
            film = origin.add(video(MiB))
            cluster.admin("e1", "/preload", {"path": film.path})
            got = Viewer(cluster.url("e2")).get(film)
            assert got.body == film.body
            return got.source == "peer"

        wait_for(borrows)
        assert not any(SECRET in cluster.log(name) for name in ("e1", "e2", "m1"))
        assert not any(SECRET in str(request.headers) for request in origin.log)


def test_an_internal_port_is_not_opened_to_the_network_unguarded(origin, tmp_path, coopcache):
    refused = coopcache("edge", "--origin", origin.url, "--admin", "0.0.0.0:1", "--store", tmp_path)
    assert refused.returncode == 2 and "no authentication" in refused.stderr
