"""Local-Greedy-Gen at cluster scale, with transfer costs that stand for the scarcity of ICCB.

A request to the origin costs 1, and one to a peer costs the borrower's price. Nodes take turns, and
in its turn a node makes every replacement that raises the cluster's saving.
"""

import numpy as np
from numpy.typing import NDArray

from controller.placement.boundary import Boundary, find_boundary
from controller.placement.hierarchical_greedy import hierarchical_greedy, passing
from controller.placement.instance import (
    NOTHING,
    Floats,
    Holdings,
    Instance,
    Ints,
    among,
    best_fit,
    first_fit,
    union,
)
from controller.placement.partition import partition
from controller.placement.start import Start

_LEAST_COST = 0.001
"""Of any transfer. It is above zero so that spare room goes to replicas."""
_SWEEPS = 8
_GOLDEN = (5**0.5 - 1) / 2


def priced_local_greedy(instance: Instance, start: Start | None = None) -> Holdings:
    start = start or Start.of(instance)
    boundary = find_boundary(instance, instance.rooms(start.pinned))
    if not boundary.shared_room.any():
        return hierarchical_greedy(instance, start)
    cluster = _Cluster(instance, start, boundary)
    for sweep in range(_SWEEPS):
        offers = cluster.spread_unheld()
        # Replicas wait for the second sweep, when each node has sole copies to weigh them against.
        changed = sum(cluster.improve(n, offers[n], copying=sweep > 0) for n in instance.bottom_up)
        # The last few replacements in a large cluster are not worth a sweep each.
        if sweep and changed <= sum(map(len, cluster.held)) // 1000:
            break
    return cluster.balanced()


def borrowing_prices(instance: Instance, boundary: Boundary) -> Floats:
    """The prices at which Local-Greedy stops replicating just where ICCB is used up.

    There a node's last replica, worth rate * weight * price, equals the last sole copy, worth its
    own rate * (the weights of all nodes, each less its price if it must borrow).
    """
    weights = instance.node_bandwidth / (instance.node_bandwidth.sum() or 1)
    lead = np.maximum(weights * (boundary.first_borrowed - boundary.first_left_out), 1e-30)
    gives_all = (boundary.shared_room > 0) & (boundary.shared_room >= instance.capacity * 0.999)
    low, high = 0.0, 1.0
    for _ in range(20):
        saved = (low + high) / 2
        prices = np.minimum(boundary.first_left_out * saved / lead, 1)
        prices = np.where(instance.down > 0, np.where(gives_all, 0, prices), 1)
        low, high = (saved, high) if weights @ (1 - prices) > saved else (low, saved)
    return np.maximum(prices, _LEAST_COST)


class _Cluster:
    def __init__(self, instance: Instance, start: Start, boundary: Boundary) -> None:
        self.instance, self.start = instance, start
        self.shared_room = boundary.shared_room
        self.lends = boundary.shared_room > 0
        self.prices = borrowing_prices(instance, boundary)
        ratio = boundary.first_borrowed / np.maximum(boundary.first_not_replicated, 1e-300)
        self.parent_prices = np.maximum(self.prices * ratio, _LEAST_COST / 2)
        """At these a leaf replicates its top items, and leaves the next ones to its parent."""
        self.lending_worth = instance.common * (instance.weights @ (1 - self.prices))
        """What all nodes together save by being able to borrow an item."""
        for taste, price in zip(instance.tastes, self.prices, strict=True):
            self.lending_worth[taste.items] += taste.rates * (1 - price)
        self.held = instance.empty()
        self.lent_copies = np.zeros(instance.items, np.int64)
        self.behind_parents = np.zeros(instance.items)
        """The share of an item's demand that a parent cache answers."""
        for node, pinned in enumerate(start.pinned):
            earlier = start.previous[node][~among(start.previous[node], pinned)]
            kept = first_fit(earlier, instance.sizes, instance.room(node, pinned))
            self._count(node, np.concatenate([pinned, kept]), 1)

    def spread_unheld(self) -> Holdings:
        """Offers each item that nobody lends to one lender, as its first request would.

        Were all offered to all, the first node would take the hottest and overload its uplink.
        """
        items = self.instance.ranking
        items = items[self.lent_copies[items] == 0]
        edges = np.cumsum(self.shared_room) / self.shared_room.sum()
        # The offers should change with the hottest item, whose rank may well stay the same.
        numbers = self.instance.old_numbers
        phase = (items[:1] if numbers is None else numbers[items[:1]]).sum()
        takers = np.searchsorted(edges, (phase + np.arange(len(items))) * _GOLDEN % 1)
        order = np.argsort(takers, kind="stable")
        return np.split(items[order], np.searchsorted(takers[order], range(1, len(edges))))

    def improve(self, node: int, offered: Ints, copying: bool) -> int:
        """Returns how many items the node took in."""
        instance, before, pinned = self.instance, self.held[node], self.start.pinned[node]
        if not instance.capacity[node]:
            return 0
        self._count(node, before, -1)
        if len(instance.subtrees[node]) == 1:
            liked = instance.favourites(node, instance.capacity[node])
            if self.lends[node]:
                copies = (self.lent_copies[liked] > 0) & copying
                liked = liked[copies | self._is_mainly_for(node, liked)]
            items = union(liked, before, offered)
            worth = self._worth_at_leaf(node, items)
        else:
            items = instance.ranking
            worth = self._worth_at_parent(node, items)
        worth *= self.start.favour(items, node, replicas_lead=False) * ~among(items, pinned)
        chosen = best_fit(items, worth, instance.sizes, instance.room(node, pinned))
        self._count(node, np.concatenate([pinned, chosen]), 1)
        return int(np.count_nonzero(~among(chosen, before)))

    def balanced(self) -> Holdings:
        """The saving does not depend on who has a sole copy, but the load on uplinks does."""
        instance = self.instance
        pinned = np.concatenate(self.start.pinned)
        sole = [
            items[(self.lent_copies[items] == 1) & lends & ~among(items, pinned)]
            for items, lends in zip(self.held, self.lends, strict=True)
        ]
        rest = [items[~among(items, own)] for items, own in zip(self.held, sole, strict=True)]
        room = instance.rooms(rest) * self.lends
        dealt = partition(instance, Start.of(instance, sole), np.concatenate(sole), room)
        return [np.concatenate(parts) for parts in zip(rest, dealt, strict=True)]

    def _is_mainly_for(self, node: int, items: Ints) -> NDArray[np.bool_]:
        return self.instance.demand(node, items) > 0.5 * self.instance.rates[items]

    def _worth_at_leaf(self, node: int, items: Ints) -> Floats:
        own = self.instance.demand(node, items)
        sole = self.lent_copies[items] == 0
        cost = np.where(sole, 1, self.prices[node])
        for ancestor in self.instance.chains[node][1:]:
            cost[among(items, self.held[ancestor])] = self.parent_prices[node]
        for_others = np.maximum(self.lending_worth[items] - own * (1 - self.prices[node]), 0)
        for_others *= np.maximum(1 - self.behind_parents[items], 0)
        return np.asarray(own * cost + for_others * (sole & self.lends[node]))

    def _worth_at_parent(self, node: int, items: Ints) -> Floats:
        """A leaf's sole copy does not lower it: the leaf gets that slot and its ICCB back."""
        return passing(self.instance, self.held, node)[items]

    def _count(self, node: int, items: Ints, sign: int) -> None:
        self.held[node] = items if sign > 0 else NOTHING
        if self.lends[node]:
            self.lent_copies[items] += sign
        elif len(below := self.instance.subtrees[node]) > 1:
            asked = self.instance.node_bandwidth
            self.behind_parents[items] += sign * asked[below].sum() / (asked.sum() or 1)
