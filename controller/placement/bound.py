"""An upper bound on any placement's hits, for instances too large for the linear program.

It is the Lagrangian dual of O_Place_Gen with three pooled resources: the leaves' room, the parents'
room and ICCB. Any prices for them give a valid bound, and cutting planes find the best. For equal
nodes without parents it equals the LP bound.
"""

import numpy as np
from scipy.optimize import linprog

from controller.placement.instance import Floats, Instance

_LP_VARIABLES = 12_000
_CUTS = 100


def upper_bound(instance: Instance) -> float:
    """Bytes a second: the LP bound where that is quick, else the pooled bound."""
    from controller.placement.exact import lp_bound, variable_count

    small = variable_count(instance) <= _LP_VARIABLES
    return lp_bound(instance) if small else pooled_bound(instance)


def pooled_bound(instance: Instance) -> float:
    if not len(instance.ranking):
        return 0.0
    dual = _Dual(instance)
    prices, best = np.zeros(3), 1.0
    slopes, offsets = [], []
    for _ in range(_CUTS):
        value, slope = dual.at(prices)
        best = min(best, value)
        slopes.append([*slope, -1])
        offsets.append(slope @ prices - value)
        lowest = linprog([0, 0, 0, 1], slopes, offsets, bounds=[(0, 1)] * 4)
        if not lowest.success or best - lowest.fun < 1e-7:
            break
        prices = lowest.x[:3]
    return best * dual.total


class _Dual:
    """Values are shares of all demand. A price of 1 is more than a resource can be worth."""

    def __init__(self, instance: Instance) -> None:
        self.total = float(instance.bandwidth.sum())
        self.sizes = instance.sizes * (instance.sizes <= instance.capacity.max()).astype(float)
        self.rates = instance.rates / self.total
        self.common = instance.common / self.total
        is_parent = np.array([len(subtree) > 1 for subtree in instance.subtrees])
        leaves = np.flatnonzero(~is_parent & (instance.capacity > 0))
        self.weights = np.sort(instance.weights[leaves])
        self.weight_above = np.append(np.cumsum(self.weights[::-1])[::-1], 0)
        # Each leaf's demand for the items of its taste: the common part, and the whole.
        tastes = [instance.tastes[leaf] for leaf in leaves.tolist()]
        self.liked = np.concatenate([np.empty(0, int), *(taste.items for taste in tastes)])
        lengths = [len(taste.items) for taste in tastes]
        self.plain = np.repeat(instance.weights[leaves], lengths) * self.common[self.liked]
        self.whole = self.plain + np.concatenate([[], *(t.rates for t in tastes)]) / self.total
        self.keenest = self.common * self.weights.max(initial=0)
        np.maximum.at(self.keenest, self.liked, self.whole)

        up = np.minimum(instance.up, self.total)[instance.capacity > 0].sum()
        iccb = min(up, np.minimum(instance.down, instance.node_bandwidth).sum()) / self.total
        rooms = [instance.capacity[kind].sum(dtype=float) for kind in (~is_parent, is_parent)]
        self.present = np.array(rooms) > 0
        # Renting all room of one kind for the whole demand is too dear to be the best price.
        self.scale = np.array([1 / max(rooms[0], 1), 1 / max(rooms[1], 1), 1])
        self.supply = np.array([*rooms, iccb])

    def at(self, scaled: Floats) -> tuple[float, Floats]:
        """The bound at these prices, and its slope."""
        leaf_rent, parent_rent, toll = prices = scaled * self.scale
        copies, local = self._copies_that_pay(leaf_rent, toll)
        local = np.where(copies > 0, local, self.keenest)
        copies = np.maximum(copies, 1)
        borrowed = self.rates - local
        at_leaves = (self.rates - toll * borrowed - leaf_rent * copies) * self.present[0]
        # One copy in any parent is taken to serve every node for nothing.
        at_parent = (self.rates - parent_rent) * self.present[1]
        in_leaves = self.sizes * (at_leaves > np.maximum(at_parent, 0))
        in_parents = self.sizes * (at_parent > 0) * (in_leaves == 0)
        used = np.array([in_leaves @ copies, in_parents.sum(), in_leaves @ borrowed])
        value = in_leaves @ at_leaves + in_parents @ at_parent + prices @ self.supply
        return float(value), (self.supply - used) * self.scale

    def _copies_that_pay(self, rent: float, toll: float) -> tuple[Floats, Floats]:
        """By item: the leaves whose tolls would exceed the rent, and their joint demand."""
        least = rent / toll if toll > 0 else np.inf
        with np.errstate(all="ignore"):
            first = np.searchsorted(self.weights, least / self.common, side="right")
        plain, whole = self.plain > least, self.whole > least
        items = len(self.common)
        copies = len(self.weights) - first + np.bincount(self.liked, 1.0 * whole - plain, items)
        extra = np.bincount(self.liked, self.whole * whole - self.plain * plain, items)
        return copies.astype(float), self.common * self.weight_above[first] + extra
