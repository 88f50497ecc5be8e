from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from coopcache.config.mapping import MappingSettings
from testbed.links.link import Link, LinkSet
from testbed.requests import Requests
from testbed.simulator import BASELINES, POLICIES, Scenario, Tier, simulate
from testbed.simulator.network import room_for
from testbed.simulator.oracle import simulate_oracle
from testbed.workloads import Workload, generate

MIB = 2**20
SLOT = room_for(MIB)
STEADY = Workload(requests=10_000, sites=5, objects=600, shift=5, seed=11)
DEMANDS = {
    "steady": STEADY,
    "aging": replace(STEADY, kind="aging"),
    "video": Workload("video", 5000, sites=5, size=2 * MIB, seed=11),
}
SMALL = Scenario(12 * SLOT)


@cache
def ratio(demand, policy, **changes):
    return simulate(generate(DEMANDS[demand]), policy, replace(SMALL, **changes)).byte_hit_ratio


def script(*views, size=MIB, read=None):
    """Views are (site, object), a second apart, over two sites or more."""
    sites, titles = np.array(views).T
    return Requests(
        np.arange(len(views), dtype=float),
        sites,
        titles,
        np.full(len(views), read or size),
        [f"s{site}" for site in range(max(sites.max() + 1, 2))],
        [f"o{title}" for title in range(titles.max() + 1)],
        np.full(titles.max() + 1, size),
    )


def served(requests, policy, slots=1, **changes):
    """Local, peer, parent and origin MiB."""
    tally = simulate(requests, policy, Scenario(slots * SLOT, warmup=0, **changes)).bytes
    return tuple(size / MIB for size in (tally.local, tally.peer, tally.parent, tally.origin))


@pytest.mark.parametrize(
    ("policy", "expected"),
    [("independent-lru", (1, 0, 0, 4)), ("sibling-lru", (1, 2, 0, 2)), ("lru", (1, 2, 0, 2))],
)
def test_a_short_script_comes_out_as_worked_by_hand(policy, expected):
    assert served(script((0, 0), (1, 0), (0, 0), (0, 1), (0, 0)), policy) == expected


def test_hash_lru_keeps_one_copy_and_goes_to_the_origin_without_tokens():
    requests = script(*[(0, 0), (1, 0)] * 5)
    assert served(requests, "hash-lru")[3] == 1
    assert served(requests, "hash-lru", iccb_share=0) == (4, 0, 0, 6)


def test_a_viewer_who_leaves_reads_only_the_first_chunks():
    requests = script((0, 0), (0, 0), size=10 * MIB, read=5 * MIB // 2)
    assert served(requests, "lru", slots=3) == (2.5, 0, 0, 2.5)


def test_a_parent_serves_its_second_child():
    assert served(script((0, 0), (1, 0)), "independent-lru", tiers=(Tier(2, SLOT),)) == (0, 0, 1, 1)


@pytest.mark.parametrize("tiers", [(Tier(2, 0),), (Tier(1, 0), Tier(2, 0))])
def test_breadcrumbs_find_a_copy_with_no_mapping_server_but_only_for_tokens(tiers):
    requests = script((0, 0), (1, 0))
    assert served(requests, "lru", tiers=tiers, mapping_fails_at=0) == (0, 1, 0, 1)
    assert served(requests, "lru", tiers=tiers, mapping_fails_at=0, iccb_share=0) == (0, 0, 0, 2)


def test_a_stale_trail_leads_on_to_the_origin():
    requests = script((0, 0), (0, 1), (1, 0))
    assert served(requests, "lru", tiers=(Tier(2, 0),), mapping_fails_at=0) == (0, 0, 0, 3)


def test_privacy_mode_finds_a_copy_from_the_entrance_of_its_domain():
    private = MappingSettings(privacy=True)
    assert served(script((0, 0), (1, 0)), "lru", tiers=(Tier(1, 0),), mapping=private)[1] == 1


def test_a_chunk_is_passed_on_before_any_mapping_server_has_heard_that_it_is_stored():
    assert served(script((0, 0), (1, 0)), "lru", notice_delay=5.0) == (0, 1, 0, 1)


def test_a_thin_link_lends_the_part_of_a_chunk_that_fits_the_delay():
    links = LinkSet(peer=Link(0, MIB / 2))
    _, peer, _, origin = served(script((0, 0), (1, 0)), "lru", links=links)
    assert (peer, origin) == pytest.approx((0.45, 1.55), abs=0.01)


SHARED = [(0, 0), (0, 1), (1, 0)]
PRIVATE = MappingSettings(privacy=True)
TRICKLE = {"links": LinkSet(peer=Link(0.01, 1000))}
ONE_LOAN = {"iccb_burst": MIB, "iccb_share": 0.01}


@pytest.mark.parametrize(
    ("cause", "group", "views", "changes"),
    [
        ("never_seen", "never_seen", [(0, 0), (0, 1)], {}),
        ("too_large", "not_kept", [(0, 0), (0, 0)], {"capacity": MIB // 2}),
        ("evicted", "not_kept", SHARED, {"capacity": SLOT}),
        ("evicted_for_duplicate", "not_kept", [(0, 0), (1, 1), (0, 1), (1, 0)], {"capacity": SLOT}),
        ("borrower_tokens", "no_tokens", [*SHARED, (1, 1)], ONE_LOAN),
        ("lender_tokens", "no_tokens", [*SHARED, (2, 1)], ONE_LOAN),
        ("too_slow", "no_tokens", SHARED, TRICKLE),
        ("simultaneous", "not_found", SHARED, {"notice_delay": 5.0, "mapping": PRIVATE}),
        (
            "not_asked",
            "not_found",
            SHARED,
            {"mapping": MappingSettings(max_entries=1, privacy=True)},
        ),
    ],
)
def test_the_last_view_of_a_script_is_missed_for_its_cause(cause, group, views, changes):
    scenario = Scenario(**{"capacity": 2 * SLOT, "warmup": 1 - 0.5 / len(views)} | changes)
    result = simulate(script(*views), "lru", scenario).as_json()
    for field, name in (("origin_bytes_in_detail", cause), ("origin_bytes_by_cause", group)):
        assert {key: size for key, size in result[field].items() if size} == {name: MIB}


@pytest.mark.parametrize("policy", POLICIES)
def test_every_byte_is_counted_once_and_iccb_stays_within_its_limit(policy):
    requests = generate(replace(DEMANDS["video"], requests=600))
    scenario = replace(SMALL, iccb_share=0.02, iccb_burst=MIB, tiers=(Tier(3, 4 * SLOT),))
    scenario = replace(scenario, plan_interval=requests.time[-1] / 8)
    result = simulate(requests, policy, scenario)
    assert result.bytes.total == requests.length[300:].sum()
    assert result.bytes.peer <= result.iccb_bytes <= result.iccb_allowed + 5 * MIB
    assert result == simulate(requests, policy, scenario)


@pytest.mark.parametrize("demand", DEMANDS)
def test_adaptive_leads_every_baseline_and_stays_under_the_ceiling(demand):
    rivals = [name for name in BASELINES if not name.startswith("independent")]
    best = max(ratio(demand, name) for name in rivals)
    assert best + 0.015 < ratio(demand, "adaptive") < ratio(demand, "pooled-belady")


def test_the_ceiling_pools_the_disks_of_edges_and_parents():
    requests = script(*[(0, 0), (0, 1), (0, 2)] * 2)
    assert served(requests, "pooled-belady", iccb_share=0) == (2, 0, 0, 4)
    assert served(requests, "pooled-belady", tiers=(Tier(2, SLOT),)) == (3, 0, 0, 3)


def test_adaptive_comes_near_pa_with_true_popularity_after_a_few_thousand_requests():
    assert ratio("steady", "adaptive") > 0.94 * simulate_oracle(STEADY, SMALL).byte_hit_ratio


@pytest.mark.parametrize("part", ["controller_fails_at", "mapping_fails_at"])
@pytest.mark.parametrize("when", [0.0, 0.4])
def test_with_a_part_down_adaptive_is_no_worse_than_independent_caches(part, when):
    assert ratio("video", "adaptive", **{part: when}) >= ratio("video", "independent-lru")


def test_neither_the_time_scale_nor_the_names_matter_to_adaptive():
    requests = generate(DEMANDS["aging"])
    names = [f"x{name}" for name in requests.object_names]
    slow = replace(requests, time=requests.time * 10_000, object_names=names)
    result = simulate(slow, "adaptive", SMALL)
    assert result.byte_hit_ratio == pytest.approx(ratio("aging", "adaptive"), abs=0.02)
