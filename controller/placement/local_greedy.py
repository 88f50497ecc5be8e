"""Local-Greedy (Borst, Gupta and Walid, Section IV-A): equal leaves, deciding on each request."""

from collections.abc import Sequence

import numpy as np

from controller.placement.costs import LinkCosts
from controller.placement.instance import NOTHING, Floats, Holdings, Ints


class LocalGreedy:
    """Items are of one size, and caches start full. A parent cache is the last node.

    `demand` is one leaf's rate for each item. It is given anew to every call, so it may be an
    estimate, or change with time.
    """

    def __init__(
        self, items: int, leaves: Sequence[Ints], costs: LinkCosts, parent: Ints = NOTHING
    ) -> None:
        self.held: Holdings = [np.array(held, np.int64) for held in (*leaves, parent)]
        self.parent = len(leaves)
        self._savings = costs.savings(len(leaves)).ravel()
        # An item's state indexes the savings: twice its copies at leaves, plus the parent's.
        self._steps = [2] * len(leaves) + [1]
        self._states = np.zeros(items, np.int64)
        self._holds = np.zeros((len(self.held), items), bool)
        for node, held in enumerate(self.held):
            self._states[held] += self._steps[node]
            self._holds[node, held] = True
        self._worth = {step: self._savings - np.roll(self._savings, step) for step in (1, 2)}

    def request(self, leaf: int, item: int, demand: Floats) -> None:
        """A viewer's request. The parent sees it too, unless the leaf has the item."""
        if not self._holds[leaf, item] and not self.offer(leaf, item, demand):
            self.offer(self.parent, item, demand)

    def offer(self, node: int, item: int, demand: Floats) -> bool:
        """Replaces the node's item of least utility, if `item` has more."""
        held, step = self.held[node], self._steps[node]
        if self._holds[node, item] or not len(held):
            return False
        utilities = demand[held] * self._worth[step][self._states[held]]
        slot = utilities.argmin()
        if demand[item] * self._worth[step][self._states[item] + step] <= utilities[slot]:
            return False
        self._states[held[slot]] -= step
        self._holds[node, held[slot]] = False
        self._states[item] += step
        self._holds[node, item] = True
        held[slot] = item
        return True

    def settle(self, demand: Floats) -> None:
        """Offers every item to every node until none is taken."""
        order = np.argsort(-demand, kind="stable").tolist()
        while sum(
            self.offer(node, item, demand) for item in order for node in range(len(self.held))
        ):
            pass

    def saving(self, demand: Floats) -> float:
        return float(demand @ self._savings[self._states])
