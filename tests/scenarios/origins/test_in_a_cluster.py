"""Sites and secrets with the whole control plane, and redirects and mirrors over distant links."""

import json

import pytest

from testbed.links import LINK_SETS
from testbed.links.network import at_port
from testbed.ports import free_ports
from tests.scenarios.origins.conftest import SECRET
from tests.support.cluster import LiveCluster
from tests.support.scripted_origin import Answer, MiB, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

pytestmark = pytest.mark.long
PATIENT = {"limits": {"peer_timeout": "5s"}, "mapping": {"lookup_timeout": "2s"}}


def test_each_site_is_pinned_lent_and_purged_and_no_secret_is_kept(origin, other, tmp_path):
    first = origin.add(video(MiB + 5), folder="/news")
    second = other.titles[first.path] = other.add(video(MiB + 5, seed=1))
    s3 = {"region": "eu-west-1", "access_key": SECRET, "secret_key": SECRET}
    origins = [
        {"url": origin.url, "viewer_hosts": ["a.example"], "headers": {"X-Key": SECRET}},
        {"url": other.url, "viewer_hosts": ["b.example"], "s3": s3},
    ]
    rule = {"prefix": "/news/", "bounds": {"e1": 0}, "paths": [first.path]}
    tables = {"qos": [rule], **PATIENT}
    with LiveCluster(
        tmp_path, origins, tables=tables, plan_interval="400ms", log_level="debug"
    ) as cluster:

        def held(host):
            found = cluster.command("locate", f"http://{host}{first.path}", "--json")
            return json.loads(found.stdout)["edges"]

        wait_for(lambda: held("a.example")["e1"] == held("b.example")["e1"] == [0, 1])
        for host, title in (("a.example", first), ("b.example", second)):
            got = Viewer(cluster.url("e2")).get(first, Host=host)
            assert (got.body == title.body, got.source) == (True, "peer")
        assert Viewer(cluster.url("e2")).get(first, Host="c.example").status == 404
        assert "several sites" in cluster.command("locate", first.path).stderr

        stale = first.body
        for title in (first, second):
            title.replace(b"corrected")
        assert cluster.command("purge", f"http://b.example{first.path}").returncode == 0
        for name in ("e1", "e2"):
            assert Viewer(cluster.url(name)).get(first, Host="a.example").body == stale
            assert Viewer(cluster.url(name)).get(first, Host="b.example").body == b"corrected"

        said = [cluster.command("status", "--json").stdout]
        said += [str(cluster.admin(node.name)) for node in cluster.cluster.nodes]
    written = [file for file in tmp_path.rglob("*") if file.is_file() and file != cluster.file]
    assert any("aof" in file.name for file in written), "Redis's state is among them"
    assert not [file for file in written if SECRET.encode() in file.read_bytes()]
    assert SECRET not in "".join(said)


def test_a_mirror_that_redirects_to_storage_over_a_satellite_link(origin, other, tmp_path):
    stored, [dead] = other.add(video(3 * MiB)), free_ports(1)
    title = origin.add(b"", tweak=lambda *_: Answer(302, {"Location": other.url + stored.path}))
    following = {"follow_redirects": [other.url.removeprefix("http://")]}
    origins = [
        {"url": origin.url, **following},
        {
            "url": at_port(origin.url, dead),
            "prefix": "/dead/",
            "backups": [origin.url],
            **following,
        },
    ]
    origin.titles[f"/dead{title.path}"] = title
    edges = [{"name": "parent"}, {"name": "child", "parent": "parent"}]
    alone = {"controllers": 0, "mapping_servers": 0}
    with LiveCluster(tmp_path, origins, LINK_SETS["satellite"], edges=edges, **alone) as cluster:
        for path in (title.path, f"/dead{title.path}") * 2:
            assert Viewer(cluster.url("child")).get(path).body == stored.body
    assert stored.sent == 2 * len(stored.body)
