"""The design methods against exhaustive search, written from the paper's equation (1)."""

import math
from functools import cache, partial
from itertools import product

import numpy as np
import pytest

from controller.placement import design
from controller.placement.design.benders import Rounds
from controller.placement.design.lagrangian import branch_and_bound
from controller.placement.design.stockings import full_stockings
from controller.placement.design.subproblem import cut_at
from controller.placement.search import PROVEN_GAP, Search
from testbed.plan.random_instances import random_design


def make(**columns):
    return design.Instance(**{key: np.array(value, dtype=float) for key, value in columns.items()})


@cache
def small(seed):
    """Whole numbers bring ties, zeros and exact fits. Some sites cannot serve some clients."""
    rng = np.random.default_rng(seed)
    sites, clients, objects = rng.integers((1, 1, 2), (4, 7, 5))
    draw = rng.integers if seed % 2 else rng.uniform
    link_cost = draw(0, 4, (clients, sites)).astype(float)
    missing = rng.random(link_cost.shape) < 0.2
    missing[np.arange(clients), rng.integers(sites, size=clients)] = False
    return make(
        fixed_cost=draw(0, 40, sites),
        capacity=draw(0, 7, sites),
        origin_cost=draw(0, 9, sites),
        size=draw(0, 5, objects),
        link_cost=np.where(missing, math.inf, link_cost),
        demand=draw(0, 6, (clients, objects)),
    )


def serving_cost(case, client, site, held):
    if held is None or math.isinf(case.link_cost[client, site]):
        return math.inf
    return sum(
        size * demand * (case.link_cost[client, site] + (0 if hit else case.origin_cost[site]))
        for size, demand, hit in zip(case.size, case.demand[client], held, strict=True)
    )


def ways_to_stock(case, site):
    every = product((False, True), repeat=len(case.size))
    return [held for held in every if case.size @ held <= case.capacity[site]]


@cache
def brute_force(case):
    clients = range(len(case.demand))
    options = [
        [
            (fixed * (held is not None), [serving_cost(case, i, site, held) for i in clients])
            for held in [None, *ways_to_stock(case, site)]
        ]
        for site, fixed in enumerate(case.fixed_cost)
    ]
    return min(
        sum(fixed) + sum(map(min, zip(*serving, strict=True)))
        for fixed, serving in (zip(*picks, strict=True) for picks in product(*options))
    )


def check(case, answer):
    assert (answer.holds @ case.size <= case.capacity * (1 + 1e-9)).all()
    assert set(np.flatnonzero(answer.holds.any(axis=1))) <= set(answer.open)
    transfers = (serving_cost(case, i, j, answer.holds[j]) for i, j in enumerate(answer.site_of))
    assert answer.cost == pytest.approx(case.fixed_cost[answer.open].sum() + sum(transfers))


def from_the_worst_start(case, search):
    """`exact` starts so well that its search would seldom have anything to find."""
    nothing = np.zeros((len(case.capacity), len(case.size)), dtype=bool)
    start = case.design(np.argmax(case.linked, axis=1), nothing)
    stockings = [full_stockings(case, site, 10_000) for site in range(len(case.capacity))]
    return branch_and_bound(case, stockings, start, search)


EXACT_METHODS = {
    "exact": design.exact,
    "lagrangian": from_the_worst_start,
    "milp": design.milp,
    "tightened": partial(design.milp, tightened=True),
    "benders": design.benders,
    "mb1": design.mb1,
}


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_every_exact_method_equals_brute_force_and_proves_it(method):
    for seed in range(30):
        case, search = small(seed), Search()
        answer = EXACT_METHODS[method](case, search)
        check(case, answer)
        assert answer.cost == pytest.approx(brute_force(case)), seed
        assert search.cost == pytest.approx(answer.cost)
        assert search.gap <= PROVEN_GAP, seed


def test_greedy_is_feasible_and_the_bounds_are_in_order():
    for seed in range(30):
        case, optimum = small(seed), brute_force(small(seed))
        answer = design.greedy(case)
        check(case, answer)
        assert case.simple_bound() - 1e-9 <= optimum <= answer.cost + 1e-9
        tight = design.lp_bound(case, tightened=True)
        assert design.lp_bound(case) - 1e-6 <= tight <= optimum + 1e-6


def test_branching_closes_a_gap_that_no_prices_can():
    """Sites that each reach a few clients for nothing make a set cover, with fractional optima."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        near = rng.permuted(np.tile(np.arange(5) < 2, (12, 1)), axis=1)
        case = make(
            fixed_cost=rng.uniform(9, 11, 5),
            capacity=[1] * 5,
            origin_cost=[1] * 5,
            size=[1, 1],
            link_cost=np.where(near, 0, math.inf if seed % 2 else 50),
            demand=rng.random((12, 2)),
        )
        search = Search()
        assert design.lp_bound(case, tightened=True) < brute_force(case) - 0.1
        assert from_the_worst_start(case, search).cost == pytest.approx(brute_force(case))
        assert search.gap <= PROVEN_GAP


def test_full_stockings_are_those_to_which_nothing_can_be_added():
    for seed in range(30):
        case = small(seed)
        useful = set(np.flatnonzero(case.worth_holding[0]))
        fitting = {frozenset(np.flatnonzero(held)) & useful for held in ways_to_stock(case, 0)}
        full = {some for some in fitting if not any(some < other for other in fitting)}
        assert {frozenset(np.flatnonzero(held)) for held in full_stockings(case, 0, 99)} == full


def test_a_cut_at_a_fractional_point_equals_the_subproblem_and_holds_elsewhere():
    from scipy.optimize import linprog

    def subproblem(case, is_open, holds):
        objects, total = len(case.size), 0.0
        for volume, links in zip(case.volume, case.link_cost, strict=True):
            sites = np.flatnonzero(np.isfinite(links))
            whole = (links + case.origin_cost)[sites] * volume.sum()
            costs = np.r_[whole, -np.outer(case.origin_cost[sites], volume).ravel()]
            hits = len(sites) * objects
            below_share = np.c_[-np.repeat(np.eye(len(sites)), objects, axis=0), np.eye(hits)]
            shares = [np.arange(len(costs)) < len(sites)]
            limits = [(0, most) for most in np.r_[is_open[sites], holds[sites].ravel()]]
            total += linprog(costs, below_share, np.zeros(hits), shares, [1], limits).fun
        return total

    rng = np.random.default_rng(0)
    for case in map(small, range(12)):
        sites, objects = len(case.capacity), len(case.size)
        least = 1 / case.linked.sum(axis=1).min()
        here, there = (
            (rng.uniform(least, 1, sites), rng.random((sites, objects))) for _ in range(2)
        )
        cut = cut_at(case, *here)
        assert cut.at(*here) == pytest.approx(subproblem(case, *here))
        assert cut.at(*there) <= subproblem(case, *there) + 1e-7


def test_greedy_goes_by_saving_and_passes_over_what_does_not_fit():
    case = make(
        fixed_cost=[1],
        capacity=[0.3],
        origin_cost=[1],
        size=[0.2, 0.15, 0.1, 0.05],
        link_cost=[[0]],
        demand=[[10, 10, 10, 15]],
    )
    assert design.greedy(case).holds.tolist() == [[True, False, True, False]]


def test_the_optimum_of_table_2s_largest_row_is_proven():
    case = random_design(np.random.default_rng(1), 3, 200, 10, own_tastes=True).instance
    search = Search()
    answer = design.exact(case, search)
    check(case, answer)
    assert search.gap <= PROVEN_GAP
    assert from_the_worst_start(case, Search()).cost == pytest.approx(answer.cost)


def test_too_many_objects_to_list_go_to_the_tightened_model():
    case = random_design(np.random.default_rng(2), 1, 2, 70).instance
    search = Search()
    assert design.exact(case, search).cost == pytest.approx(design.milp(case).cost)
    assert search.gap <= PROVEN_GAP


def test_an_instance_beyond_the_model_is_refused_by_milp_and_answered_by_exact():
    case = random_design(np.random.default_rng(0), 3, 100, 1000).instance
    with pytest.raises(design.TooLarge, match="300,000"):
        design.milp(case)
    search = Search()
    assert design.exact(case, search).cost <= design.greedy(case).cost
    assert PROVEN_GAP < search.gap < 1


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_a_search_cut_short_gives_a_feasible_answer_and_a_true_bound(method):
    case = random_design(np.random.default_rng(1), 3, 12, 8, own_tastes=True).instance
    optimum, reports = design.exact(case).cost, []

    def interrupt_soon(search):
        reports.append(search.lower_bound)
        search.interrupted = len(reports) >= 3

    for search in (Search(time_limit=0), Search(progress=interrupt_soon)):
        check(case, EXACT_METHODS[method](case, search))
        assert search.lower_bound <= optimum * (1 + 1e-9)
        assert search.gap > PROVEN_GAP


def test_mb1_solves_relaxed_masters_first_and_keeps_to_its_limit_of_integer_ones():
    case = random_design(np.random.default_rng(1), 3, 12, 8, own_tastes=True).instance
    plain, staged = Rounds(most_integer=2), Rounds(most_integer=2)
    design.benders(case, rounds=plain)
    design.mb1(case, rounds=staged)
    assert (plain.relaxed, plain.integer, staged.integer) == (0, 2, 2)
    assert staged.relaxed > 0


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_the_units_of_size_and_cost_do_not_matter(method):
    case = small(4)
    for size, cost in ((1e9, 1e-12), (1e-6, 1e18)):
        scaled = design.Instance(
            case.fixed_cost * size * cost,
            case.capacity * size,
            case.origin_cost * cost,
            case.size * size,
            case.link_cost * cost,
            case.demand,
        )
        answer = EXACT_METHODS[method](scaled, Search())
        assert answer.cost / size / cost == pytest.approx(brute_force(case))
