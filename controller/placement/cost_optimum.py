"""The optimal placement for equal leaves and a parent (Borst, Gupta and Walid, Section III)."""

from dataclasses import dataclass

import numpy as np

from controller.placement.costs import LinkCosts
from controller.placement.instance import Floats


@dataclass(frozen=True, eq=False)
class CostOptimum:
    """The three arrays give the part of each item that is kept in that way."""

    saving: float
    replicated: Floats
    single: Floats
    at_parent: Floats


def cost_optimum(
    demand: Floats,
    leaves: int,
    capacity: float,
    costs: LinkCosts,
    parent_capacity: float = 0,
    sizes: Floats | None = None,
) -> CostOptimum:
    """Solves the linear program (9)-(13), which bounds the saving of every whole placement.

    In case A, M * c >= (M - 1) * c', sole copies at leaves are more popular than the parent's
    items. In case B they are less popular.
    """
    sizes = np.ones(len(demand)) if sizes is None else sizes
    savings = costs.savings(leaves)
    # The three ways: at every leaf, at one leaf, at the parent.
    worth = np.outer(demand * sizes, [savings[leaves, 0], savings[1, 0], savings[0, 1]])
    if parent_capacity:
        parts = _with_parent(worth, sizes, leaves, capacity, parent_capacity)
    else:
        parts = _leaves_only(demand, sizes, leaves, capacity, savings[1, 0], costs.peer)
    return CostOptimum(float((worth * parts).sum()), *parts.T)


def _leaves_only(
    demand: Floats, sizes: Floats, leaves: int, capacity: float, sole: float, further: float
) -> Floats:
    """The fractional knapsack (14)-(17) of first copies and sets of further copies."""
    room = np.concatenate([sizes, sizes * (leaves - 1)])
    order = np.argsort(-np.concatenate([demand * sole, demand * further]), kind="stable")
    left = leaves * capacity - (np.cumsum(room[order]) - room[order])
    taken = np.empty(len(room))
    taken[order] = np.clip(left / np.maximum(room[order], 1e-300), 0, 1)
    first, rest = taken.reshape(2, -1)
    rest = np.minimum(first, rest)
    return np.column_stack([rest, first - rest, np.zeros(len(sizes))])


def _with_parent(
    worth: Floats, sizes: Floats, leaves: int, capacity: float, parent_capacity: float
) -> Floats:
    from controller.placement.highs import Program
    from controller.placement.search import Search

    program = Program(float(worth.max(initial=0)))
    parts = program.variables(-worth)
    program.constrain(parts, upper=1)
    unit = sizes.mean()
    at_leaves = np.outer(sizes / unit, [leaves, 1])
    program.constrain(parts[:, :2].ravel(), at_leaves.ravel(), upper=leaves * capacity / unit)
    program.constrain(parts[:, 2], sizes / unit, upper=parent_capacity / unit)
    values = program.relax(Search()).values
    assert values is not None, "keeping nothing is feasible, and there is no time limit"
    return np.asarray(values[parts])
