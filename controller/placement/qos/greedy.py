"""l-Greedy-Insert, l-Greedy-Delete and l-Better-Greedy (Tang and Xu, section IV-B).

`backtrack` is the paper's l: each step undoes l choices and makes l + 1. If the search's time runs
out, the remaining steps are made without backtracking, so the answer still meets every bound.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from controller.placement.qos.coverage import Coverage
from controller.placement.qos.problem import (
    ROUNDING,
    AwareProblem,
    Costs,
    Flags,
    Floats,
    Placement,
    Tree,
)
from controller.placement.search import Search

_INSERT, _DELETE = 1, -1
_Rank = tuple[float, ...]
_Judge = Callable[["_State", Floats, Floats], tuple[_Rank, int] | None]
"""Given the nodes satisfied and the cost after each move, ranks the best and gives its index."""


def place_replicas(
    distance: ArrayLike,
    bounds: ArrayLike,
    storage_cost: ArrayLike,
    *,
    origin: int = 0,
    allowed: ArrayLike | None = None,
    backtrack: int = 0,
) -> Placement:
    """Better-Greedy for storage cost alone. `distance[v, w]` is what v pays to fetch from w."""
    distances = np.asarray(distance, dtype=float)
    within = np.isfinite(distances) & (distances <= np.asarray(bounds)[:, None] * ROUNDING)
    within[np.isinf(bounds), origin] = True
    parent = np.full(len(within), origin)
    parent[origin] = -1
    costs = Costs(Tree(parent, np.zeros(len(within))), np.asarray(storage_cost, dtype=float))
    room = None if allowed is None else np.asarray(allowed, dtype=bool)
    return better_greedy(AwareProblem(within, costs, room), backtrack)


def better_greedy(
    problem: AwareProblem, backtrack: int = 0, search: Search | None = None
) -> Placement:
    """The cheaper of Greedy-Insert's and Greedy-Delete's answers."""
    answers = (greedy(problem, backtrack, search) for greedy in (greedy_insert, greedy_delete))
    return min(answers, key=lambda answer: (answer.cost, len(answer.replicas)))


def greedy_insert(
    problem: AwareProblem, backtrack: int = 0, search: Search | None = None
) -> Placement:
    """From no replica, adds those that satisfy the most nodes for their cost."""
    empty = _State.of(problem, everywhere=False)
    plain = problem.placement(_descend(empty, _INSERT, _most_benefit, 0, Search()).chosen)
    # The first step places l + 1 replicas, which is waste where fewer will do.
    if not backtrack or len(plain.replicas) <= backtrack:
        return plain
    end = _descend(empty, _INSERT, _most_benefit, backtrack, search or Search())
    return problem.placement(end.chosen)


def greedy_delete(
    problem: AwareProblem, backtrack: int = 0, search: Search | None = None
) -> Placement:
    """From a replica everywhere, removes those that save the most while every bound holds."""
    full = _State.of(problem, everywhere=True)
    end = _descend(full, _DELETE, _most_saving, backtrack, search or Search())
    return problem.placement(end.chosen)


@dataclass(frozen=True)
class _State:
    chosen: Flags
    storage: Floats
    satisfied: Coverage
    updates: Coverage
    noise: float
    """A change of cost below this is rounding error."""

    @classmethod
    def of(cls, problem: AwareProblem, everywhere: bool) -> "_State":
        chosen = np.full(len(problem.candidates), everywhere)
        storage = problem.costs.per_replica[problem.candidates]
        feeds, link_costs = _paid_links(problem)
        return cls(
            chosen,
            storage,
            Coverage(problem.serves, np.ones(len(problem.serves)), chosen),
            Coverage(feeds, link_costs, chosen),
            1e-13 * float(storage.sum() + link_costs.sum()),
        )

    @cached_property
    def cost(self) -> float:
        return float(self.storage[self.chosen].sum()) + self.updates.total

    def changed(self, candidates: Sequence[int], step: int) -> "_State":
        chosen, satisfied, updates = self.chosen.copy(), self.satisfied, self.updates
        for candidate in candidates:
            chosen[candidate] = step == _INSERT
            satisfied = satisfied.changed(candidate, step)
            updates = updates.changed(candidate, step)
        return _State(chosen, self.storage, satisfied, updates, self.noise)

    def movable(self, step: int) -> Flags:
        """The candidates that can be inserted, or deleted with every bound still met."""
        if step == _INSERT:
            return ~self.chosen
        spare: Flags = self.satisfied.changes(_DELETE) == 0
        return self.chosen & spare

    def outcomes(self, movable: Flags, step: int, pairs: bool) -> tuple[Floats, Floats]:
        """The nodes satisfied and the cost after each move of one candidate, or of two."""
        storage = step * self.storage[movable]
        satisfied = self.satisfied.totals(movable, step, pairs)
        if pairs:
            storage = storage[:, None] + storage
            np.fill_diagonal(satisfied, -1)
        updates = self.updates.totals(movable, step, pairs)
        return satisfied, self.storage[self.chosen].sum() + storage + updates


def _paid_links(problem: AwareProblem) -> tuple[Flags, Floats]:
    """For each link that costs something, the candidates below it, and its cost."""
    tree, link_costs = problem.costs.tree, problem.costs.per_link
    below = np.zeros((len(tree.parent), len(problem.candidates)), dtype=bool)
    below[problem.candidates, np.arange(len(problem.candidates))] = True
    for node in reversed(tree.top_down[1:]):
        below[tree.parent[node]] |= below[node]
    return below[link_costs > 0], link_costs[link_costs > 0]


def _descend(state: _State, step: int, judge: _Judge, backtrack: int, search: Search) -> _State:
    undo = 0  # The first step has nothing to undo.
    while backtrack and (moved := _best_move(state, step, judge, undo, backtrack + 1, search)):
        state, undo = moved, backtrack
    while moved := _best_move(state, step, judge, 0, 1, Search()):
        state = moved
    return state


def _best_move(
    state: _State, step: int, judge: _Judge, undo: int, make: int, search: Search
) -> _State | None:
    last = min(make, 2)  # The last one or two of a move are tried all at once, as an array.
    best: tuple[_Rank, _State, list[int]] | None = None
    for base in _partial_moves(state, step, undo, make - last):
        if not search.time_left:
            return None
        movable = base.movable(step)
        if np.count_nonzero(movable) < last:
            continue
        satisfied, cost = base.outcomes(movable, step, pairs=last == 2)
        verdict = judge(state, satisfied.ravel(), cost.ravel())
        if verdict and (best is None or verdict[0] > best[0]):
            positions = list(np.unravel_index(verdict[1], cost.shape))
            best = verdict[0], base, np.flatnonzero(movable)[positions].tolist()
    return best[1].changed(best[2], step) if best else None


def _partial_moves(state: _State, step: int, undo: int, make: int) -> Iterator[_State]:
    for undone in _subsets(state.chosen == (step == _INSERT), undo):
        base = state.changed(undone, -step)
        for made in _subsets(base.movable(step), make):
            yield base.changed(made, step) if made else base


def _subsets(flags: Flags, size: int) -> Iterator[tuple[int, ...]]:
    return combinations(np.flatnonzero(flags).tolist() if size else (), size)


def _most_benefit(now: _State, satisfied: Floats, cost: Floats) -> tuple[_Rank, int] | None:
    useful = np.flatnonzero(satisfied > now.satisfied.total)
    if not len(useful):
        return None
    gain, price = satisfied[useful] - now.satisfied.total, cost[useful] - now.cost
    free = np.flatnonzero(price <= now.noise)
    if len(free):
        # The normalised benefit has no value here. Such a move beats any that costs something.
        best = free[np.lexsort((price[free], -gain[free]))[0]]
        return (1, gain[best], -price[best]), int(useful[best])
    best = np.argmax(gain / price)
    return (0, gain[best] / price[best]), int(useful[best])


def _most_saving(now: _State, satisfied: Floats, cost: Floats) -> tuple[_Rank, int] | None:
    # Swapping two cheap replicas for a dear one is feasible, but it is no reduction.
    useful = np.flatnonzero((satisfied == now.satisfied.total) & (cost <= now.cost + now.noise))
    if not len(useful):
        return None
    best = int(useful[np.argmin(cost[useful])])
    return (-cost[best],), best
