"""The update tree, the three cost models, and what a placement has to satisfy."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

ROUNDING = 1 + 1e-9
"""Bounds are stretched by this, so that links of 0.1 and 0.2 meet a bound of 0.3."""


@dataclass(frozen=True)
class Placement:
    replicas: tuple[int, ...]
    """In rising order, and never the origin."""
    cost: float
    unmet: tuple[int, ...] = ()
    """Nodes whose bound no allowed replica could meet."""


@dataclass(frozen=True, eq=False)
class Tree:
    """The paths along which updates travel from the origin (T)."""

    parent: NDArray[np.intp]
    """-1 for the origin."""
    length: Floats
    """Of each node's link to its parent; 0 for the origin."""

    @cached_property
    def origin(self) -> int:
        return int(np.argmin(self.parent))

    @cached_property
    def top_down(self) -> list[int]:
        """Every node, each after its parent."""
        children: list[list[int]] = [[] for _ in self.parent]
        for node, parent in enumerate(self.parent.tolist()):
            if parent >= 0:
                children[parent].append(node)
        order = [self.origin]
        for node in order:
            order.extend(children[node])
        if len(order) != len(self.parent):
            raise ValueError("not a tree: some node's parents do not lead to the origin")
        return order

    @cached_property
    def depth(self) -> Floats:
        """Each node's distance from the origin."""
        depth = np.zeros(len(self.parent))
        for node in self.top_down[1:]:
            depth[node] = depth[self.parent[node]] + self.length[node]
        return depth

    def carriers(self, replicas: Iterable[int]) -> Flags:
        """The nodes whose link to their parent carries updates for some replica."""
        carries = np.zeros(len(self.parent), dtype=bool)
        for node in replicas:
            while node != self.origin and not carries[node]:
                carries[node] = True
                node = int(self.parent[node])
        return carries


@dataclass(frozen=True, eq=False)
class Costs:
    """alpha * storage + (1 - alpha) * updates: scost at alpha 1, ucost at 0, else sucost."""

    tree: Tree
    storage: Floats
    alpha: float = 1.0
    update_rate: float = 1.0

    @cached_property
    def per_replica(self) -> Floats:
        return self.alpha * self.storage

    @cached_property
    def per_link(self) -> Floats:
        return (1 - self.alpha) * self.update_rate * self.tree.length

    def storage_cost(self, replicas: Iterable[int]) -> float:
        return float(self.storage[list(replicas)].sum())

    def update_cost(self, replicas: Iterable[int]) -> float:
        return self.update_rate * float(self.tree.length[self.tree.carriers(replicas)].sum())

    def placement(self, replicas: Iterable[int], unmet: tuple[int, ...] = ()) -> Placement:
        nodes = tuple(sorted(map(int, replicas)))
        storage, updates = self.storage_cost(nodes), self.update_cost(nodes)
        return Placement(nodes, self.alpha * storage + (1 - self.alpha) * updates, unmet)


class AwareProblem:
    """Replica-aware service, in which a node asks the nearest replica, wherever it is.

    `within[v, w]` says that a copy at w meets v's bound. `allowed` marks the nodes with room.
    """

    def __init__(self, within: Flags, costs: Costs, allowed: Flags | None = None) -> None:
        origin = costs.tree.origin
        usable = np.ones(len(within), dtype=bool) if allowed is None else allowed.copy()
        needy = ~within[:, origin]
        usable[origin] = needy[origin] = False
        can_be_met = within[:, usable].any(axis=1)
        self.costs = costs
        self.unmet = tuple(np.flatnonzero(needy & ~can_be_met).tolist())
        self.candidates = np.flatnonzero(usable)
        self.serves: Flags = within[np.ix_(needy & can_be_met, usable)]
        """A row for each node that needs a replica, and a column for each candidate."""

    def placement(self, chosen: Flags) -> Placement:
        """The placement that uses the flagged candidates."""
        return self.costs.placement(self.candidates[chosen].tolist(), self.unmet)
