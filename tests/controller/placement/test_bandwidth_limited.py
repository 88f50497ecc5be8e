"""PA, the live Local-Greedy, O_Place_Gen and the bounds."""

from itertools import combinations, product

import numpy as np
import pytest

from controller.placement.bound import pooled_bound
from controller.placement.boundary import find_boundary
from controller.placement.exact import exact, lp_bound
from controller.placement.instance import Instance
from controller.placement.lending import lend
from controller.placement.pa import approximation_ratio, pa
from controller.placement.priced_local_greedy import priced_local_greedy
from controller.placement.start import Start
from controller.planner import ALGORITHMS
from coopcache.errors import BadInput
from testbed.workloads import zipf_mandelbrot
from tests.support.placement import audit, random_instance

SHARES = zipf_mandelbrot(20_000, 0.75, 50)
PHASE_1 = {
    5: [(192, 18.10), (914, 21.25), (1980, 22.23)],
    10: [(114, 21.65), (462, 23.26), (961, 23.73)],
    30: [(41, 23.62), (154, 24.43), (313, 24.59)],
}


@pytest.mark.parametrize("nodes", PHASE_1)
def test_pa_gives_the_reference_values(nodes):
    for slots, (shared, gain) in zip((200, 2000, 6000), PHASE_1[nodes], strict=True):
        instance = Instance.of(SHARES, [slots] * nodes, up=0.25, down=0.25)
        held = pa(instance)
        assert find_boundary(instance).shared_room.tolist() == [shared] * nodes
        assert np.count_nonzero(instance.copies(held) == 1) == nodes * shared
        found = 100 * (lend(instance, held).hit_ratio - SHARES[:slots].sum())
        assert found == pytest.approx(gain, abs=0.006)


@pytest.mark.parametrize("algorithm", [pa, priced_local_greedy])
def test_a_parent_keeps_what_lies_between_replicas_and_sole_copies(algorithm):
    leaf = np.array([1] * 10 + [0])
    iccb, parents = leaf * 0.1, [10] * 10 + [-1]
    instance = Instance.of(
        SHARES, [200] * 10 + [500], up=iccb, down=iccb, weights=leaf, parents=parents
    )
    held = algorithm(instance)
    copies = instance.copies(held[:10])
    tiers = [np.flatnonzero(copies == 10), held[10], np.flatnonzero(copies == 1)]
    assert np.median(tiers[0]) < np.median(tiers[1]) < np.median(tiers[2])
    assert lend(instance, held).hits > 0.99 * pooled_bound(instance)


def test_an_item_too_hot_for_the_uplink_is_borrowed_in_part():
    instance = Instance.of([10], [1, 0], up=4, down=9)
    items, lenders, shares = lend(instance, pa(instance)).loans(1)
    assert (items.tolist(), lenders.tolist(), shares.tolist()) == ([0], [0], [pytest.approx(0.4)])


def test_small_caches_share_what_only_a_large_one_replicates():
    instance = Instance.of(zipf_mandelbrot(200, 0.8, 10), [60, 12, 12, 12], up=0.2, down=0.2)
    assert lend(instance, pa(instance)).hits > 0.9 * lp_bound(instance)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_no_placement_exceeds_a_capacity_or_an_iccb_limit(name):
    for seed in range(70):
        instance = random_instance(seed)
        random = np.random.default_rng(seed)
        earlier = [np.flatnonzero(random.random(instance.items) < 0.3) for _ in instance.up]
        start = Start.of(instance, earlier, margin=random.random(instance.items))
        held = ALGORITHMS[name](instance, start if seed % 2 else None)
        lending = lend(instance, held)
        loans = [list(zip(*lending.loans(node), strict=True)) for node in range(instance.nodes)]
        assert audit(instance, held, loans) == pytest.approx(lending.hits), seed


def test_heuristics_optimum_and_bounds_are_in_order():
    for seed in range(20):
        instance = random_instance(seed, 4, 7)
        found = max(lend(instance, place(instance, None)).hits for place in ALGORITHMS.values())
        chain = [found, exact(instance).hits, lp_bound(instance), pooled_bound(instance)]
        assert (np.diff(chain) >= -1e-5 * chain[-1]).all(), seed


def test_the_pooled_bound_is_the_lp_bound_for_equal_nodes():
    instance = Instance.of(zipf_mandelbrot(60, 0.8, 2), [8] * 4, up=0.15, down=0.15)
    assert pooled_bound(instance) == pytest.approx(lp_bound(instance), rel=1e-5)


def brute_force(instance):
    traffic, best = instance.matrix() * instance.sizes, 0.0
    nodes, items = range(instance.nodes), range(instance.items)
    subsets = [s for count in range(len(items) + 1) for s in combinations(items, count)]
    fitting = [[s for s in subsets if instance.room(n, list(s)) >= 0] for n in nodes]
    for held in product(*fitting):
        near = [{i for stop in instance.chains[n] for i in held[stop]} for n in nodes]
        lacking = [(n, i) for n in nodes for i in items if i not in near[n]]
        free = traffic.sum() - sum(traffic[pair] for pair in lacking)
        for lenders in product(*([None, *(n for n in nodes if i in held[n])] for _, i in lacking)):
            lent = np.zeros((len(nodes), len(nodes)))
            for (node, item), lender in zip(lacking, lenders, strict=True):
                if lender is not None:
                    lent[lender, node] += traffic[node, item]
            if (lent.sum(1) <= instance.up).all() and (lent.sum(0) <= instance.down).all():
                best = max(best, free + lent.sum())
    return best


def test_the_integer_program_equals_brute_force():
    for seed in range(12):
        random = np.random.default_rng(seed)
        up, down = random.uniform(0, 12, (2, 3))
        instance = Instance.of(
            random.uniform(0, 6, (3, 3)),
            random.integers(0, 4, 3),
            sizes=random.integers(1, 3, 3),
            up=up,
            down=down,
            parents=[-1, -1, random.integers(-1, 1)],
        )
        assert exact(instance, partial=False).hits == pytest.approx(brute_force(instance)), seed


def test_pa_is_within_the_ratio_of_theorem_2():
    random = np.random.default_rng(2)
    for _ in range(8):
        nodes, slots = random.integers(4, 12), random.integers(40, 100)
        shares, iccb = zipf_mandelbrot(2000, random.uniform(0.5, 1), 5), random.uniform(0.1, 0.2)
        instance = Instance.of(shares, [slots] * nodes, up=iccb, down=iccb)
        shared = find_boundary(instance).shared_room[0]
        fitting = int(iccb / (nodes - 1) / shares[slots - shared])
        ratio = approximation_ratio(nodes, slots, shared, fitting)
        alone = nodes * shares[:slots].sum()
        gain = lend(instance, pa(instance)).hits - alone
        assert 1 <= (pooled_bound(instance) - alone) / gain <= ratio < np.inf


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"demand": [np.nan]}, "demand"),
        ({"sizes": 0}, "sizes"),
        ({"up": [1, 2, 3]}, "up"),
        ({"parents": [1, 0]}, "own ancestor"),
    ],
)
def test_an_impossible_instance_is_refused(wrong, cause):
    with pytest.raises(BadInput, match=cause):
        Instance.of(**{"demand": [1], "capacity": [1, 1]} | wrong)
