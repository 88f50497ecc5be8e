import pickle
from dataclasses import replace

import numpy as np
import pytest

from controller.catalogue import Catalogue
from controller.placement import partition
from controller.placement.instance import Instance, descending
from controller.placement.lending import lend
from controller.placement.pa import pa
from controller.planner import ALGORITHMS, make_plans
from controller.popularity import Popularity
from coopcache.config.planning import PlanningSettings, QosRule
from coopcache.ids import chunk_id
from coopcache.model.planning import Loan, Member, Report, Title
from testbed.workloads import zipf_mandelbrot
from tests.support.placement import audit, random_instance

SIZE = 4096
SHARES = zipf_mandelbrot(1000, 0.8, 10)
CHUNKS = np.array([chunk_id(f"/{rank}", 0) for rank in range(1000)], np.uint64)
FOUR = [Member(f"e{n}", 50 * SIZE, 1e9, 1e9, peer="-") for n in range(4)]
TREE = [
    Member("a", 10 * SIZE, 1e6, 1e6, "r", "-"),
    Member("b", 10 * SIZE, 1e6, 1e6, "r", "-"),
    Member("r", 0, 0, 0, None, "-"),
]


def run(policy, members, demands, seconds=1.0):
    """Yields a plan for each of `demands`, the expected requests by chunk at each edge."""
    random, popularity, previous = np.random.default_rng(1), Popularity(), {}
    popularity.set_members(members)
    for version, expected in enumerate(demands, 1):
        for member in members:
            counts = random.poisson(expected).tolist()
            report = Report(member.name, seconds, CHUNKS.tolist(), counts, [SIZE] * 1000)
            popularity.add(report, version * seconds)
        demand = popularity.snapshot(version * seconds)
        plans = previous = make_plans(policy, demand, members, previous, version)
        yield plans


def coverage(plans, shares=SHARES):
    kept = set().union(*(plan.keep for plan in plans.edges.values()))
    return shares[[chunk in kept for chunk in CHUNKS.tolist()]].sum() / SHARES[:200].sum()


@pytest.mark.parametrize("policy", ["pa", "local-greedy"])
@pytest.mark.parametrize(("rate", "seconds"), [(4000, 1), (3, 120)])
def test_four_edges_act_as_one_cache_at_any_pace(policy, rate, seconds):
    *_, plans = run(policy, FOUR, [SHARES * rate * seconds / 4] * 16, seconds)
    assert coverage(plans) > 0.93
    assert all(len(plan.keep) + len(plan.borrow) == 200 for plan in plans.edges.values())


@pytest.mark.parametrize("policy", ALGORITHMS)
def test_noise_moves_little(policy):
    members = [replace(member, iccb_up=1e6, iccb_down=1e6) for member in FOUR]
    churn = [plans.churn for plans in run(policy, members, [SHARES * 1000] * 30)]
    assert churn[0] == 200
    # Once settled, most plans move nothing, and all together under a tenth of the copies.
    assert np.count_nonzero(churn[15:]) <= 3 and sum(churn[15:]) < 20


@pytest.mark.parametrize("policy", ["pa", "local-greedy"])
def test_plans_follow_a_real_change(policy):
    *_, plans = run(policy, FOUR, [SHARES * 1000] * 10 + [SHARES[::-1] * 1000] * 3)
    assert coverage(plans, SHARES[::-1]) > 0.9


@pytest.mark.parametrize("policy", ALGORITHMS)
def test_the_last_result_and_its_plans_alone_lead_to_the_same_next_plan(policy):
    [first] = run(policy, FOUR, [SHARES * 1000])
    popularity, counts = Popularity(), np.roll(SHARES * 10**5, 20).astype(int).tolist()
    popularity.set_members(FOUR)
    for member in FOUR:
        popularity.add(Report(member.name, 1, CHUNKS.tolist(), counts, [SIZE] * 1000), 1)
    quick, plain = (
        make_plans(policy, popularity.snapshot(1), FOUR, previous, 2)
        for previous in (first, first.edges)
    )
    assert quick == plain and 0 < quick.churn < 200
    for plans in (first, quick):
        assert all(set(plans.kept[name].tolist()) == it.keep for name, it in plans.edges.items())


@pytest.mark.parametrize("policy", [*ALGORITHMS, "adaptive"])
def test_no_plan_exceeds_a_limit_as_the_cluster_changes(policy):
    previous = {}
    for seed in range(24):
        shape, random = random_instance(seed), np.random.default_rng(seed)
        names = [f"e{node}" for node in range(shape.nodes)]
        parents = [f"e{parent}" for parent in shape.parents]
        limits = zip(shape.capacity * SIZE, shape.up * SIZE, shape.down * SIZE, strict=True)
        members = [Member(names[n], *own, parents[n], "-") for n, own in enumerate(limits)]
        rules = [QosRule(prefix="/1", bounds={name: random.integers(4) for name in names[::2]})]
        settings = PlanningSettings(origin_distance=5)
        popularity = Popularity(settings, rules)
        titles = {f"/{item}": Title(1, 100) for item in range(shape.items)}
        # Every chunk is reported by somebody, so that the audit knows its size.
        chunks, sizes = CHUNKS[: shape.items].tolist(), (shape.sizes * SIZE).tolist()
        for now in (10, 20):
            for name, rates in zip(names, shape.matrix(), strict=True):
                counts = random.poisson(rates * 10) + (name == "e0")
                popularity.add(Report(name, 10, chunks, counts.tolist(), sizes, titles), now)
            demand = popularity.snapshot(now)
            previous = make_plans(policy, demand, members, previous, now, settings, rules).edges
            item = {chunk: place for place, chunk in enumerate(demand.chunks.tolist())}
            held = [[item[chunk] for chunk in previous[name].keep] for name in names]
            loans = [
                [(item[c], names.index(to), share) for c, (to, share) in plan.borrow.items()]
                for plan in previous.values()
            ]
            assert audit(demand.instance(members), held, loans) >= 0


def test_no_demand_gives_empty_plans():
    demand = pickle.loads(pickle.dumps(Popularity().snapshot(0)))
    for policy in ALGORITHMS:
        plans = pickle.loads(pickle.dumps(make_plans(policy, demand, FOUR, {}, 7)))
        assert [(p.version, p.keep, p.borrow) for p in plans.edges.values()] == [(7, set(), {})] * 4


def pinned(bounds, policy="adaptive", members=TREE, length=2 * SIZE, requests=0, paths=()):
    rules = [QosRule(prefix="/live/", bounds=bounds, paths=paths)]
    settings, popularity = PlanningSettings(origin_distance=9), Popularity()
    titles = {"/live/x": Title(requests, length), "/other": Title(5, 10)}
    for edge in "ab":
        popularity.add(Report(edge, 1, [chunk_id("/live/x", 0)], [requests], [SIZE], titles), 1)
    return make_plans(policy, popularity.snapshot(1), members, {}, 1, settings, rules, SIZE)


@pytest.mark.parametrize("policy", [*ALGORITHMS, "adaptive", "lru"])
def test_one_pinned_replica_serves_both_edges_within_the_bound(policy):
    plans = pinned({"a": 2, "b": 0}, policy)
    chunks = {chunk_id("/live/x", index) for index in range(2)}
    assert (plans.edges["a"].pins, plans.edges["b"].pins) == ((), ("/live/x",))
    assert plans.edges["b"].keep == chunks
    assert plans.edges["a"].borrow == dict.fromkeys(chunks, Loan("b"))
    assert plans.unmet == ()


def test_an_edge_gets_its_own_replica_when_iccb_would_not_do():
    plans = pinned({"a": 2, "b": 2}, requests=1000)
    assert plans.edges["a"].pins == plans.edges["b"].pins == ("/live/x",)


def test_listed_paths_are_pinned_before_anyone_asks():
    plan = pinned({"a": 0}, paths=["/live/new"]).edges["a"]
    assert plan.pins == ("/live/new", "/live/x")
    assert chunk_id("/live/new", 0) in plan.keep


@pytest.mark.parametrize(
    ("bounds", "length", "cause"), [({"a": 2}, 10**15, "room"), ({"r": 1}, SIZE, "ICCB")]
)
def test_a_bound_that_cannot_be_met_is_reported(bounds, length, cause):
    (unmet,) = pinned(bounds, length=length).unmet
    assert (unmet.edge, unmet.objects, unmet.example) == (*bounds, 1, "/live/x")
    assert cause in unmet.reason


@pytest.mark.parametrize("seed", range(4))
def test_a_long_tail_dealt_in_blocks_does_as_well_as_one_by_one(seed, monkeypatch):
    random = np.random.default_rng(seed)
    sizes = random.integers(1, [2, 100][seed % 2], 30_000)
    demand = random.permutation(zipf_mandelbrot(len(sizes), 0.75, 50))
    room, links = random.uniform(0.4, 1.6, (2, 6))
    up = links * (demand @ sizes) * [0.6, 2][seed // 2]
    instance = Instance.of(demand, room * sizes.sum() / 7, up=up, sizes=sizes)
    held = pa(instance)
    lending = lend(instance, held)
    monkeypatch.setattr(partition, "_FEW", len(sizes))
    one_by_one = pa(instance)
    assert not all(map(np.array_equal, held, one_by_one))
    assert lending.hit_ratio >= lend(instance, one_by_one).hit_ratio - 0.001
    loans = [zip(*lending.loans(node), strict=True) for node in range(instance.nodes)]
    assert audit(instance, [set(items) for items in held], loans) == pytest.approx(lending.hits)


def test_the_quick_sort_and_search_agree_with_the_plain_ones():
    random = np.random.default_rng(0)
    values = random.integers(-2, 50, 5000) * (1 + random.integers(0, 3, 5000) * 1e-15)
    order = descending(values)
    assert np.array_equal(order, np.argsort(-values, kind="stable"))
    for top in (20_000, 2**64):
        ids = random.permutation(np.unique(random.integers(0, top, 9000, np.uint64)))[:6000]
        known = np.sort(ids[:5000])
        catalogue = Catalogue(known, order, np.argsort(order))
        found = catalogue.items({*ids[4000:].tolist(), 2**64 - 1})
        assert sorted(catalogue.ids[found]) == sorted(ids[4000:5000])
