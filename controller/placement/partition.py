"""Phase 2 of PA: deals the shared items out so that every lender's uplink is equally busy."""

from heapq import heapify, heappop, heappush, heapreplace

import numpy as np

from controller.placement.instance import (
    NO_NODE,
    Floats,
    Holdings,
    Instance,
    Ints,
    descending,
    first_fit,
)
from controller.placement.start import Start

_WORTH_A_SWAP = 0.03
"""The part of an uplink that moving placed items must win."""
_FULL = 1 + 1e-9
_FEW = 10_000
# Items for each node: the hottest and the coldest, which are dealt one by one, and a block.
_HEAD, _BLOCK = 32, 64


def partition(instance: Instance, start: Start, shared: Ints, room: Ints) -> Holdings:
    """Gives each of `shared` to one node. An item stays where it was while there is room."""
    dealer = _Dealer(instance, shared, room)
    replicated = start.copies > 1
    for several in (False, True):
        for node, items in enumerate(start.previous):
            dealer.claim(node, items[replicated[items] == several])
    for node, taste in enumerate(instance.tastes):
        dealer.claim(node, taste.items[taste.rates > 0.5 * instance.rates[taste.items]])
    if len(waiting := dealer.waiting()) > _FEW + _BLOCK * instance.nodes:
        head = _HEAD * instance.nodes
        dealer.balanced_fit(waiting[:head], _FULL)
        dealer.fit_in_blocks(waiting[head:-head])
    dealer.balanced_fit(dealer.waiting(), _FULL)
    # What fits no uplink still takes a slot, and is borrowed in part.
    dealer.balanced_fit(dealer.waiting(), np.inf)
    dealer.rebalance()
    order = np.argsort(dealer.holder, kind="stable")
    cuts = np.searchsorted(dealer.holder[order], np.arange(instance.nodes))
    return np.split(dealer.items[order], cuts)[1:]


class _Dealer:
    """Works on places in `items`, which are in order of falling bandwidth."""

    def __init__(self, instance: Instance, shared: Ints, room: Ints) -> None:
        self.items = shared[descending(instance.bandwidth[shared])]
        self.sizes = instance.sizes[self.items]
        self.bandwidth = instance.bandwidth[self.items]
        # Sixteen-bit numbers are sorted by radix.
        self.holder = np.full(len(shared), NO_NODE, np.int16 if instance.nodes < 2**15 - 1 else int)
        self.room = room.copy()
        self.lenders = np.flatnonzero(room)
        self._places = np.full(instance.items, -1, np.int32)
        self._places[self.items] = np.arange(len(shared))
        total = instance.node_bandwidth.sum() or 1.0
        from_others = np.maximum(1 - instance.node_bandwidth / total, 1e-9)
        self.uplink = np.clip(instance.up, total * 1e-12, total) / from_others
        """The cluster-wide bandwidth of the items that each node can share in full."""

    def claim(self, node: int, items: Ints) -> None:
        if len(items):
            found = self._places[items]
            places = np.sort(found[found >= 0]).astype(np.int64)
            places = first_fit(places[self.holder[places] == NO_NODE], self.sizes, self.room[node])
            self.holder[places] = node
            self.room[node] -= self.sizes[places].sum()

    def loads(self) -> Floats:
        carried = np.bincount(self.holder + 1, self.bandwidth, len(self.room) + 1)
        return np.asarray(carried[1:] / self.uplink)

    def waiting(self) -> Ints:
        return np.flatnonzero(self.holder == NO_NODE)

    def balanced_fit(self, places: Ints, load_limit: float) -> None:
        """Lines 29-32: each item goes to the node with room whose uplink is least used."""
        room, uplink = self.room.tolist(), self.uplink.tolist()
        heap = [(load, n) for n, load in enumerate(self.loads().tolist())]
        heapify(heap)
        holders = []
        # Nodes that wait for an item small enough, the roomiest first.
        cramped: list[tuple[int, tuple[float, int]]] = []
        for size, bandwidth in zip(
            self.sizes[places].tolist(), self.bandwidth[places].tolist(), strict=True
        ):
            while cramped and -cramped[0][0] >= size:
                heappush(heap, heappop(cramped)[1])
            while heap and room[heap[0][1]] < size:
                heappush(cramped, (-room[heap[0][1]], heappop(heap)))
            holder = NO_NODE
            if heap:
                load, node = heap[0]
                load += bandwidth / uplink[node]
                if load <= load_limit:
                    holder = node
                    room[node] -= size
                    heapreplace(heap, (load, node))
            holders.append(holder)
        self.holder[places] = holders
        self.room[:] = room

    def fit_in_blocks(self, places: Ints) -> None:
        """The same for the long tail, whose items are so small that they can be poured."""
        nodes, loads = len(self.room), self.loads()
        for ranked in np.array_split(places, 1 + len(places) // (_BLOCK * nodes)):
            # Every node's stretch of the block gets hot and cold items alike.
            block = ranked[np.argsort((np.arange(len(ranked)) % nodes).astype("u2"), kind="stable")]
            sizes, bandwidth = self.sizes[block], self.bandwidth[block]
            poured = np.cumsum(bandwidth)
            most = self.room * (poured[-1] / sizes.sum())
            parts = _level(loads, self.uplink, most, poured[-1])
            ends = np.searchsorted(poured - bandwidth / 2, np.cumsum(parts))
            holders = np.repeat(np.arange(nodes), np.diff(ends, prepend=0))
            filled = np.append(0, np.cumsum(sizes[: len(holders)]))
            fits = np.flatnonzero(
                filled[1:] <= (filled[np.append(0, ends[:-1])] + self.room)[holders]
            )
            self.holder[block[fits]] = holders = holders[fits]
            self.room -= np.bincount(holders, sizes[fits], nodes).astype(np.int64)
            loads += np.bincount(holders, bandwidth[fits], nodes) / self.uplink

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


def _level(loads: Floats, uplink: Floats, most: Floats, amount: float) -> Floats:
    """Divides `amount` so as to raise the lowest loads to one level, giving none over `most`."""
    levels = np.concatenate([loads, loads + most / uplink])
    order = np.argsort(levels)
    rising = np.maximum(np.cumsum(np.concatenate([uplink, -uplink])[order])[:-1], 0)
    taken = np.append(0, np.cumsum(rising * np.diff(levels[order])))
    return np.asarray(np.clip((np.interp(amount, taken, levels[order]) - loads) * uplink, 0, most))
