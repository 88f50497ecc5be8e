"""What the rivals do is known beforehand, so their figures check the measuring."""

import json
import shutil
import subprocess

import numpy as np
import pytest

from coopcache.errors import BadInput
from testbed.bench.links.command import chosen, links
from testbed.bench.links.trial import Measured
from testbed.bench.offload import offload
from testbed.contest.demand import SEGMENTS_A_CLIP, Demand
from testbed.links import Link
from testbed.links.namespaces import isolated
from testbed.workloads import Workload

needs_nginx = pytest.mark.skipif(
    not (shutil.which("nginx") or shutil.which("/usr/sbin/nginx")), reason="needs nginx"
)


def rows_of(result):
    assert result.returncode == 0, result.stderr
    return {row["system"]: row for row in json.loads(result.stdout)["rows"]}


def test_cases_are_chosen_by_name_or_by_beginning():
    assert chosen("cold-4") == ["cold-4"]
    assert chosen(" Leave, cold,") == ["cold-4", "cold-48", "leave"]


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (lambda: links(case="warm"), "'warm' is not one of cold-4"),
        (lambda: links(loss=0.01), "need --real-tcp"),
        (lambda: links(real_tcp=True, loss=5), "--loss: 5 is out of range"),
        (lambda: links(real_tcp=True, congestion="fast"), "cubic, bbr, reno"),
        (lambda: offload(thin_peers=True), "needs --links"),
        (lambda: offload(links="moon"), "--links: 'moon'"),
        (lambda: offload(links="mobile", thin_peers=True, iccb_share=0), "above 0"),
    ],
)
def test_bad_options_are_named(run, cause):
    with pytest.raises(BadInput, match=cause):
        run()


def test_a_slow_first_direct_fetch_does_not_excuse_a_later_request():
    direct = Measured("direct", [2.0, 0.5], 2, 2, 0)
    row = Measured("cache", [2.0, 1.0, 1.5], 4, 1, 3).beside(direct)
    assert (row["times_direct"], row["most_added_seconds"], row["kept_off_origin"]) == (2, 1, 0.75)


@pytest.mark.parametrize("seed", range(3))
def test_the_simulator_gets_every_segment_of_the_views_that_players_get(seed):
    workload = Workload(requests=90, objects=30, size=1000, rate=15, seed=seed)
    demand = Demand.clips(workload, Link(0.3 * seed, 5000))
    requests, warm = demand.requests, demand.warm_requests
    assert np.all(np.diff(requests.time) >= 0)
    for views, part in (
        (demand.warm_up, requests.part(0, warm)),
        (demand.counted, requests.part(warm)),
    ):
        assert sorted(zip(part.site, part.object, part.offset, strict=True)) == sorted(
            (site, title, 1000 * turn)
            for site, title in zip(views.site, views.object, strict=True)
            for turn in range(SEGMENTS_A_CLIP)
        )


@pytest.mark.long
@needs_nginx
@pytest.mark.parametrize("way", [[], ["--real-tcp", "--loss", "0.0001"]], ids=["relay", "real TCP"])
def test_every_system_pays_for_the_link_and_its_bytes_are_counted(coopcache, way):
    if way and subprocess.run(isolated(["ip", "tuntap", "add", "t", "mode", "tun"])).returncode:
        pytest.skip("needs network namespaces and TUN devices")
    rows = rows_of(coopcache("bench", "links", "--case", "cold-4", "--json", *way))
    assert list(rows) == ["direct", "nginx", "nginx, sliced", "coopcache"]
    for row in rows.values():
        assert min(row["seconds"]) > 0.15 + 4 * 2**20 * 8 / 500e6 - 0.005
        assert row["origin_mib"] == pytest.approx(12, rel=0.1)
    assert min(rows["nginx, sliced"]["seconds"]) > 4 * 0.15


@pytest.mark.long
@needs_nginx
def test_players_feel_the_links_of_each_system(coopcache):
    small = ["--sites", 2, "--requests", 100, "--rate", 50, "--size", "32KiB", "--json"]
    rows = rows_of(coopcache("bench", "offload", "--links", "mobile", "--thin-peers", *small))
    none, alone, sharded = (
        rows["no cache"],
        rows["nginx, independent"],
        rows["nginx, sharded by hash"],
    )
    assert {row["views"] for row in rows.values()} == {34}
    assert none["byte_hit_ratio"] == 0 < sharded["byte_hit_ratio"]
    assert none["start_up_median_seconds"] > 0.06
    assert alone["inter_cache_mib"] == 0
    for row in rows.values():
        assert row["links_lifted"] or row["kept_in_time"] == row["byte_hit_ratio"]
    # Half of its bytes cross links that are made for a quarter.
    assert sharded["inter_cache_mib"] == pytest.approx(none["origin_mib"] / 2, rel=0.3)
    assert sharded["slowest_segment_seconds"] > 0.5
