"""Phase 2 of PA: deals the shared items out so that every lender's uplink is equally busy."""

from heapq import heapify, heappop, heappush, heapreplace

import numpy as np

from controller.placement.instance import (
    NO_NODE,
    Floats,
    Holdings,
    Instance,
    Ints,
    first_fit,
)
from controller.placement.start import Start

_WORTH_A_SWAP = 0.03
"""The part of an uplink that moving placed items must win."""


def partition(instance: Instance, start: Start, shared: Ints, room: Ints) -> Holdings:
    """Gives each of `shared` to one node. An item stays where it was while there is room."""
    dealer = _Dealer(instance, shared, room)
    for several in (False, True):
        for node, items in enumerate(start.previous):
            dealer.claim(node, items[(start.copies[items] > 1) == several])
    for node, taste in enumerate(instance.tastes):
        dealer.claim(node, taste.items[taste.rates > 0.5 * instance.rates[taste.items]])
    dealer.balanced_fit(load_limit=1 + 1e-9)
    # What fits no uplink still takes a slot, and is borrowed in part.
    dealer.balanced_fit(load_limit=np.inf)
    dealer.rebalance()
    order = np.argsort(dealer.holder, kind="stable")
    cuts = np.searchsorted(dealer.holder[order], np.arange(instance.nodes))
    return np.split(dealer.items[order], cuts)[1:]


class _Dealer:
    """Works on places in `items`, which are in order of falling bandwidth."""

    def __init__(self, instance: Instance, shared: Ints, room: Ints) -> None:
        self.items = shared[np.argsort(-instance.bandwidth[shared], kind="stable")]
        self.sizes = instance.sizes[self.items]
        self.bandwidth = instance.bandwidth[self.items]
        self.holder = np.full(len(shared), NO_NODE)
        self.room = room.copy()
        self.lenders = np.flatnonzero(room)
        self._places = np.full(instance.items, -1)
        self._places[self.items] = np.arange(len(shared))
        total = instance.node_bandwidth.sum() or 1.0
        from_others = np.maximum(1 - instance.node_bandwidth / total, 1e-9)
        self.uplink = np.clip(instance.up, total * 1e-12, total) / from_others
        """The cluster-wide bandwidth of the items that each node can share in full."""

    def claim(self, node: int, items: Ints) -> None:
        if len(items):
            places = np.sort(self._places[items])
            places = places[places >= 0]
            places = first_fit(places[self.holder[places] == NO_NODE], self.sizes, self.room[node])
            self.holder[places] = node
            self.room[node] -= self.sizes[places].sum()

    def loads(self) -> Floats:
        carried = np.bincount(self.holder + 1, self.bandwidth, len(self.room) + 1)
        return np.asarray(carried[1:] / self.uplink)

    def balanced_fit(self, load_limit: float) -> None:
        """Lines 29-32: each item goes to the node with room whose uplink is least used."""
        places = np.flatnonzero(self.holder == NO_NODE)
        if not len(places):
            return
        smallest = int(self.sizes[places].min())
        room, uplink = self.room.tolist(), self.uplink.tolist()
        heap = [(load, n) for n, load in enumerate(self.loads().tolist()) if room[n] >= smallest]
        heapify(heap)
        holders = []
        for size, bandwidth in zip(
            self.sizes[places].tolist(), self.bandwidth[places].tolist(), strict=True
        ):
            too_full = []
            while heap and room[heap[0][1]] < size:
                too_full.append(heappop(heap))
            holder = NO_NODE
            if heap:
                load, node = heap[0]
                load += bandwidth / uplink[node]
                if load <= load_limit:
                    holder = node
                    room[node] -= size
                    heapreplace(heap, (load, node))
            holders.append(holder)
            for entry in too_full:
                if room[entry[1]] >= smallest:
                    heappush(heap, entry)
        self.holder[places] = holders
        self.room[:] = room

    def rebalance(self) -> None:
        """Items that stay put drift out of balance as their popularity changes."""
        for _ in self.lenders[1:]:
            spare = ((1 - self.loads()) * self.uplink)[self.lenders]
            busy, idle = self.lenders[spare.argmin()], self.lenders[spare.argmax()]
            amount = min(-spare.min(), spare.max())
            if amount < _WORTH_A_SWAP * self.uplink[idle] or not self._swap(busy, idle, amount):
                return

    def _swap(self, busy: int, idle: int, amount: float) -> bool:
        """Trades hot items for cold ones, to move at most `amount` of bandwidth."""
        cold = np.flatnonzero(self.holder == idle)[::-1]
        hot = np.flatnonzero(self.holder == busy)
        hot = hot[self.bandwidth[hot] <= amount + self.bandwidth[cold[:1]].sum()][: len(cold)]
        cold = cold[: len(hot)]
        moved = np.cumsum(self.bandwidth[hot] - self.bandwidth[cold])
        grown = np.cumsum(self.sizes[hot] - self.sizes[cold])
        fits = (moved <= amount) & (grown <= self.room[idle]) & (-grown <= self.room[busy])
        if not (moved * fits > 0).any():
            return False
        last = int(np.argmax(moved * fits))
        self.holder[hot[: last + 1]], self.holder[cold[: last + 1]] = idle, busy
        self.room[idle] -= grown[last]
        self.room[busy] += grown[last]
        return True
