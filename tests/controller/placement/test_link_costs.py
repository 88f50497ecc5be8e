"""The algorithms and guarantees of Borst, Gupta and Walid."""

from itertools import combinations, product

import numpy as np
import pytest

from controller.placement.cost_optimum import cost_optimum
from controller.placement.costs import LinkCosts
from controller.placement.hierarchical_greedy import guaranteed_share, hierarchical_greedy
from controller.placement.instance import Instance
from controller.placement.local_greedy import LocalGreedy
from controller.placement.local_greedy_gen import local_greedy_gen, total_saving
from testbed.workloads import zipf_mandelbrot

SHARES = zipf_mandelbrot(10_000, 0.8, 10)


def brute_force(instance, savings):
    choices = [combinations(range(instance.items), slots) for slots in instance.capacity]
    return max(total_saving(instance, savings, list(map(list, held))) for held in product(*choices))


@pytest.mark.parametrize(("origin", "replicated", "kept"), [(1, 165, 3515), (2, 84, 4244)])
def test_the_optimum_has_the_reference_values(origin, replicated, kept):
    best = cost_optimum(SHARES, 10, 500, LinkCosts(origin, 1, 1))
    assert np.flatnonzero(best.replicated == 1).tolist() == list(range(replicated))
    assert np.flatnonzero(best.single > 0).tolist() == list(range(replicated, kept))


def test_local_greedy_is_within_one_percent_after_3000_requests_a_leaf():
    random = np.random.default_rng(1)
    caches = LocalGreedy(10_000, [np.arange(500)] * 10, LinkCosts())
    for number, item in enumerate(random.choice(10_000, 30_000, p=SHARES).tolist()):
        caches.request(number % 10, item, SHARES)
    assert 0.99 < caches.saving(SHARES) / cost_optimum(SHARES, 10, 500, LinkCosts()).saving <= 1


@pytest.mark.parametrize(("peer", "parent_is_hotter"), [(1, False), (2, True)], ids=["A", "B"])
def test_the_two_cases_with_a_parent(peer, parent_is_hotter):
    shares, costs = zipf_mandelbrot(200, 1, 0), LinkCosts(2, 1, peer)
    best = cost_optimum(shares, 4, 15, costs, parent_capacity=20)
    single, at_parent = np.flatnonzero(best.single > 0.5), np.flatnonzero(best.at_parent > 0.5)
    assert best.replicated[0] == pytest.approx(1)
    assert at_parent.max() < single.min() if parent_is_hotter else single.max() < at_parent.min()
    caches = LocalGreedy(200, [np.arange(15)] * 4, costs, parent=np.arange(20))
    caches.settle(shares)
    assert 0.95 * best.saving < caches.saving(shares) <= best.saving * (1 + 1e-9)


def test_local_greedy_saves_three_quarters_of_the_optimum():
    for seed in range(10):
        random = np.random.default_rng(seed)
        demand, costs = random.pareto(1, 4), LinkCosts(random.uniform(0, 3), 1, random.random())
        instance = Instance.of(demand, [2] * 3)
        savings = costs.saving_matrix(instance)
        caches = LocalGreedy(4, [random.permutation(4)[:2] for _ in range(3)], costs)
        caches.settle(demand)
        best = brute_force(instance, savings)
        assert caches.saving(demand) == pytest.approx(
            total_saving(instance, savings, caches.held[:3])
        )
        assert 0.75 * best <= caches.saving(demand) <= best * (1 + 1e-9)
        assert best <= cost_optimum(demand, 3, 2, costs).saving * (1 + 1e-9)


def test_local_greedy_gen_saves_half_of_the_optimum():
    for seed in range(12):
        random = np.random.default_rng(seed)
        instance = Instance.of(random.pareto(1, (3, 4)), random.integers(0, 3, 3))
        savings = np.maximum(random.random((3, 3)), np.eye(3))
        held = local_greedy_gen(instance, savings)
        assert (instance.rooms(held) >= 0).all()
        assert total_saving(instance, savings, held) >= brute_force(instance, savings) / 2


def test_local_greedy_gen_prefers_a_large_item_to_a_crumb():
    instance = Instance.of([2, 1], [10], sizes=[1, 10])
    assert local_greedy_gen(instance, np.ones((1, 1)))[0].tolist() == [1]


def test_hierarchical_greedy_meets_theorem_5_1():
    for seed in range(12):
        random = np.random.default_rng(seed)
        demand = random.pareto(1, (4, 4)) * [[1], [1], [1], [0]]
        instance = Instance.of(demand, [1] * 4, parents=[3, 3, 3, -1])
        savings = LinkCosts(2, 1, peer=3).saving_matrix(instance)
        found = total_saving(instance, savings, hierarchical_greedy(instance))
        assert found / brute_force(instance, savings) >= guaranteed_share(3, 2, 1) >= 3 / 5
