"""The QoS algorithms against exhaustive search, written from the paper's definitions."""

import math
import random
from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest

from controller.placement import qos
from controller.placement.qos.exact import integer_program, lp_bound
from controller.placement.qos.network import Network
from controller.placement.search import Search

ALPHAS = (0.0, 0.3, 1.0)


class Case:
    """A small random network. Whole numbers bring ties, zeros and bounds that are just met."""

    def __init__(self, seed, alpha, whole=True, extra_links=3):
        rng = random.Random(seed)
        draw = rng.randint if whole else rng.uniform
        size = rng.randint(1 if whole else 6, 9)
        links = {(rng.randint(max(0, v - 3), v - 1), v): draw(0, 6) for v in range(1, size)}
        for _ in range(extra_links * (size > 2)):
            links[tuple(sorted(rng.sample(range(size), 2)))] = draw(0, 6)
        self.nodes, self.alpha, self.origin = range(size), alpha, rng.randrange(size)
        self.bounds = np.array([draw(0, 7) for _ in self.nodes], dtype=float)
        self.storage = np.array([draw(0, 9) for _ in self.nodes], dtype=float)
        self.graph = nx.empty_graph(size)
        self.graph.add_weighted_edges_from((*ends, length) for ends, length in links.items())
        self.distance = dict(nx.all_pairs_dijkstra_path_length(self.graph))
        network = Network(size, links)
        self.tree = network.shortest_path_tree(self.origin)
        self.costs = qos.Costs(self.tree, self.storage, alpha, update_rate=2.0)
        self.problem = qos.AwareProblem(network.within(self.bounds), self.costs)
        self.others = frozenset(self.nodes) - {self.origin}

    def path(self, node):
        path = [node]
        while path[-1] != self.origin:
            path.append(int(self.tree.parent[path[-1]]))
        return path

    def cost(self, replicas):
        links = {link for node in replicas for link in pairwise(self.path(node))}
        updates = 2.0 * sum(self.graph.edges[link]["weight"] for link in links)
        return self.alpha * sum(self.storage[v] for v in replicas) + (1 - self.alpha) * updates

    def satisfied(self, replicas, blind=False):
        copies = {*replicas, self.origin}
        return sum(
            any(self.distance[v][w] <= self.bounds[v] for w in copies & set(asked))
            for v in self.nodes
            for asked in [self.path(v) if blind else self.nodes]
        )

    def optimum(self, blind=False):
        every = (some for size in self.nodes for some in combinations(self.others, size))
        return min(self.cost(s) for s in every if self.satisfied(s, blind) == len(self.nodes))

    def check(self, placement, blind=False):
        assert self.origin not in placement.replicas
        assert self.satisfied(placement.replicas, blind) == len(self.nodes)
        assert placement.cost == pytest.approx(self.cost(placement.replicas))


def test_updates_follow_shortest_paths():
    for seed in range(30):
        case = Case(seed, 0.5)
        assert list(case.tree.depth) == [case.distance[case.origin][v] for v in case.nodes]


@pytest.mark.parametrize("alpha", ALPHAS)
def test_replica_blind_algorithms_equal_brute_force(alpha):
    for seed in range(80):
        case = Case(seed, alpha, extra_links=seed % 2)
        answers = [qos.min_combined_cost(case.costs, case.bounds)]
        if alpha == 0:
            answers.append(qos.min_update_cost(case.tree, case.bounds, 2.0))
        if alpha == 1:
            answers.append(qos.min_storage_cost(case.tree, case.bounds, case.storage))
        for answer in answers:
            case.check(answer, blind=True)
            assert answer.cost == pytest.approx(case.optimum(blind=True)), seed


@pytest.mark.parametrize("alpha", ALPHAS)
def test_the_integer_program_equals_brute_force_and_lies_between_bound_and_heuristics(alpha):
    for seed in range(30):
        case, search = Case(seed, alpha, whole=seed % 2), Search()
        exact, optimum = integer_program(case.problem, search), case.optimum()
        case.check(exact)
        assert (exact.cost, search.lower_bound) == pytest.approx((optimum, optimum)), seed
        assert lp_bound(case.problem) <= optimum + 1e-9
        for backtrack in (0, 1, 2) if seed < 6 else (0, 1):
            insert = qos.greedy_insert(case.problem, backtrack)
            delete = qos.greedy_delete(case.problem, backtrack)
            case.check(insert)
            case.check(delete)
        assert qos.better_greedy(case.problem, backtrack).cost == min(insert.cost, delete.cost)


def test_greedy_insert_keeps_the_set_cover_guarantee_for_storage_cost():
    for seed in range(40):
        case = Case(seed, 1.0)
        harmonic = sum(1 / n for n in range(1, len(case.nodes)))
        assert qos.greedy_insert(case.problem).cost <= harmonic * case.optimum() + 1e-9


def swaps(inside, outside, undo, make):
    for undone in combinations(inside, undo):
        for made in combinations(outside | set(undone), make):
            yield inside - set(undone) | set(made)


def insert_by_the_book(case, backtrack):
    def benefit(after):
        gain = case.satisfied(after) - case.satisfied(now)
        price = case.cost(after) - case.cost(now)
        return (gain > 0, price <= 0, gain / price if price > 0 else gain, -price)

    now = frozenset()
    while case.satisfied(now) < len(case.nodes):
        moves = swaps(now, case.others - now, backtrack if now else 0, backtrack + 1)
        now = max(moves, key=benefit)
    return now


def delete_by_the_book(case, backtrack):
    gone = frozenset()
    while True:
        now = case.others - gone
        moves = swaps(gone, now, backtrack if gone else 0, backtrack + 1)
        left = [case.others - move for move in moves]
        feasible = [some for some in left if case.satisfied(some) == len(case.nodes)]
        best = min(feasible, key=case.cost, default=None)
        if best is None or case.cost(best) > case.cost(now):
            return now
        gone = case.others - best


@pytest.mark.parametrize("backtrack", [0, 1, 2])
def test_the_heuristics_take_the_papers_steps(backtrack):
    compared = 0
    for seed in range(25):
        case = Case(seed, 0.5, whole=False)
        if backtrack < len(qos.greedy_insert(case.problem).replicas):
            insert = qos.greedy_insert(case.problem, backtrack)
            assert set(insert.replicas) == insert_by_the_book(case, backtrack), seed
            compared += 1
        if (expected := delete_by_the_book(case, backtrack)) != case.others:
            assert set(qos.greedy_delete(case.problem, backtrack).replicas) == expected, seed
    assert compared >= 10


def test_the_lp_bound_takes_half_of_each_node_of_an_odd_ring():
    within = np.eye(6, dtype=bool)
    within[[1, 2, 3, 4, 5], [2, 3, 4, 5, 1]] = True
    star = qos.Tree(np.array([-1, 0, 0, 0, 0, 0]), np.zeros(6))
    for unit in (1e-12, 1.0, 1e15):
        problem, search = qos.AwareProblem(within, qos.Costs(star, np.full(6, unit))), Search()
        assert lp_bound(problem) / unit == pytest.approx(2.5)
        assert integer_program(problem, search).cost / unit == pytest.approx(3)
        assert search.lower_bound / unit == pytest.approx(3)


def test_with_no_time_the_answer_still_meets_every_bound():
    case = Case(3, 0.5, whole=False)
    search = Search(time_limit=0)
    case.check(integer_program(case.problem, search))
    assert search.gap == 1
    assert qos.better_greedy(case.problem, 2, search) == qos.better_greedy(case.problem, 0)


def test_a_chain_deeper_than_the_stack_gets_a_replica_every_tenth_node():
    size = 5000
    chain = qos.Tree(np.arange(-1, size - 1), np.minimum(np.arange(size), 0.1))
    bounds = np.full(size, 0.9)
    assert qos.min_storage_cost(chain, bounds, np.ones(size)).cost == size / 10 - 1
    assert qos.min_update_cost(chain, bounds).replicas == tuple(range(1, size - 9))


def test_nodes_without_room_hold_nothing_and_hopeless_bounds_are_named():
    place = np.array([0, 10, 11, 12, 30, 50])
    distance = np.abs(place[:, None] - place).astype(float)
    distance[5, 0] = math.inf
    answer = qos.place_replicas(
        distance,
        bounds=[0, 1, 1, 1, 5, math.inf],
        storage_cost=[1, 2, 1, 3, 1, 1],
        allowed=[True, True, False, True, False, True],
    )
    assert answer == qos.Placement(replicas=(1, 3), cost=5.0, unmet=(4,))


def test_with_room_nowhere_every_needy_node_is_unmet():
    answer = qos.place_replicas([[0, 2], [2, 0]], [0, 1], [1, 1], allowed=[False, False])
    assert answer == qos.Placement((), 0.0, (1,))
