"""An operator can see each link, and why an edge does not borrow."""

import json
from itertools import count

import pytest

from coopcache.model.links import MOST_PEER_LINKS, LinkReport, most_telling, why_stopped
from testbed.links import Link, LinkSet
from testbed.origin.process import running_origin
from testbed.origin.synthetic import object_path
from tests.support.cluster import LiveCluster
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

SIZE, RATE = 256 * 1024, 2e6


@pytest.mark.long
def test_links_are_reported_and_a_lost_lender_stops_cooperation(tmp_path):
    links = LinkSet(origin=Link(0.08, RATE), peer=Link(0.01, RATE), control=Link(0.004))
    settings = {"policy": "lru", "plan_interval": "400ms"}
    with running_origin() as origin, LiveCluster(tmp_path, origin.url, links, **settings) as live:
        viewer, numbers = Viewer(live.url("e1")), count()

        def watch_what_e2_holds():
            path = object_path(str(next(numbers)), SIZE)
            live.admin("e2", "/preload", {"path": path})
            wait_for(lambda: live.admin("m1")["entries"] >= live.admin("e2")["stored_chunks"])
            assert len(viewer.get(path).body) == SIZE
            return live.admin("c1")["edges"][0]

        # With nothing borrowed before the cut, the verdict need not wait for old rates to fade.
        live.network.set("e2/peer", Link(30))
        wait_for(lambda: watch_what_e2_holds()["cooperation_stopped"] == "holder-down", timeout=60)
        assert "STOPPED at e1" in live.command("status").stdout
        assert live.metrics("e1")("coopcache_edge_not_borrowed_bytes_total", reason="holder-down")

        live.network.set("e2/peer", links.peer)
        wait_for(lambda: watch_what_e2_holds()["totals"]["borrowed"] > SIZE, timeout=60)
        edge = json.loads(live.command("status", "--json").stdout)["edges"][0]
        metrics = live.metrics("e1")

    assert edge["cooperation_stopped"] is None
    assert sum(edge["totals"]["not_borrowed"].values()) == edge["totals"]["from_origin"]
    found = {link["kind"]: link for link in edge["links"]}
    assert found["peer"]["name"] == "e2"
    for kind, link in {
        "origin": links.origin,
        "peer": links.peer,
        "mapping": links.control,
    }.items():
        assert found[kind]["round_trip"] > 0.8 * link.round_trip
        assert metrics("coopcache_edge_link_round_trip_seconds", kind=kind) > 0.8 * link.round_trip
    assert metrics("coopcache_edge_link_rate_bytes_per_second", kind="origin") > 0


@pytest.mark.parametrize(
    ("not_borrowed", "borrowed", "iccb", "verdict"),
    [
        ({"too-slow": 90, "declined": 20, "no-holder": 900}, 5, 100, "too-slow"),
        ({"no-holder": 900, "no-tokens": 900}, 0, 100, None),
        ({"too-slow": 9000}, 50, 100, None),
        ({"declined": 10}, 1, 100, None),
        ({"no-lookup": 900}, 0, 0, None),
    ],
)
def test_cooperation_has_stopped_only_where_it_could_go_on(not_borrowed, borrowed, iccb, verdict):
    assert why_stopped(not_borrowed, borrowed, iccb) == verdict


def test_a_report_keeps_the_upstream_links_and_the_slowest_peers():
    peers = [LinkReport("peer", f"e{rate}", 0.01, rate) for rate in range(1, 100)]
    origin = LinkReport("origin", "/", 0.1, 1e9)
    assert most_telling([*reversed(peers), origin]) == [origin, *peers[:MOST_PEER_LINKS]]
