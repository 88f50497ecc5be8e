"""A placement problem: items, the demand for them, and a tree of caches with ICCB limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from coopcache.errors import BadInput

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Holdings = list[Ints]
"""For each node, the items that it keeps."""

NOTHING: Ints = np.empty(0, np.int64)
NO_NODE = -1


class Taste(NamedTuple):
    """A node's demand beyond its part of the common demand. `items` ascend."""

    items: Ints = NOTHING
    rates: Floats = np.empty(0)


@dataclass(frozen=True, eq=False)
class Instance:
    """Node j asks for item i `weights[j] * common[i]` times a second, plus its taste.

    That form keeps a million items on a hundred nodes in megabytes. Sizes are bytes, and limits
    bytes a second.
    """

    sizes: Ints
    common: Floats
    weights: Floats
    tastes: Sequence[Taste]
    capacity: Ints
    up: Floats
    down: Floats
    parents: Ints
    old_numbers: Ints | None = None
    """Each item's number before `ranked`."""

    @classmethod
    def of(
        cls,
        demand: ArrayLike,
        capacity: ArrayLike,
        *,
        up: ArrayLike = np.inf,
        down: ArrayLike = np.inf,
        sizes: ArrayLike = 1,
        weights: ArrayLike | None = None,
        parents: ArrayLike = NO_NODE,
    ) -> "Instance":
        """`demand` is [node, item], or one row that each node's weight (default 1) scales."""
        rates = _amounts("demand", demand, np.shape(demand))
        nodes = (np.size(capacity),)
        if rates.ndim == 2 and rates.shape[:1] == nodes:
            scale = rates.sum(axis=1) / (rates.sum() or 1)
            busy = scale > 0
            common = (rates[busy] / scale[busy, None]).min(axis=0) if busy.any() else rates[0]
            extra = rates - np.outer(scale, common)
            liked = [np.flatnonzero(row) for row in extra > 1e-12 * rates]
            tastes = [Taste(items, row[items]) for items, row in zip(liked, extra, strict=True)]
        elif rates.ndim == 1:
            scale = _amounts("weights", 1 if weights is None else weights, nodes)
            common, tastes = rates, [Taste()] * nodes[0]
        else:
            raise BadInput("demand must be one row, or one row for each node")
        instance = cls(
            _amounts("sizes", sizes, common.shape, least=1).astype(np.int64),
            common,
            scale,
            tastes,
            _amounts("capacity", capacity, nodes).astype(np.int64),
            _amounts("up", up, nodes, most=np.inf),
            _amounts("down", down, nodes, most=np.inf),
            _amounts("parents", parents, nodes, NO_NODE, nodes[0] - 1).astype(np.int64),
        )
        _ = instance.chains
        return instance

    @property
    def nodes(self) -> int:
        return len(self.capacity)

    @property
    def items(self) -> int:
        return len(self.sizes)

    @cached_property
    def rates(self) -> Floats:
        """Requests a second for each item, from all nodes."""
        return self.demand_of(range(self.nodes))

    @cached_property
    def bandwidth(self) -> Floats:
        return self.rates * self.sizes

    @cached_property
    def node_bandwidth(self) -> Floats:
        """Bytes a second that each node's viewers ask for."""
        own = [taste.rates @ self.sizes[taste.items] for taste in self.tastes]
        return np.asarray(self.weights * (self.common @ self.sizes) + own)

    @cached_property
    def ranking(self) -> Ints:
        """The items that are asked for and fit somewhere, most popular first."""
        order = descending(self.rates)
        return np.asarray(
            order[((self.rates > 0) & (self.sizes <= self.capacity.max(initial=0)))[order]]
        )

    def ranked(self) -> tuple["Instance", Ints, Ints]:
        """The same problem with its items numbered by falling popularity.

        The items that matter then lie together in memory. Also returns each item's old number by
        its new one, and the reverse.
        """
        old = descending(self.rates)
        new = np.empty_like(old)
        new[old] = np.arange(len(old))
        tastes = []
        for items, rates in self.tastes:
            order = np.argsort(new[items])
            tastes.append(Taste(new[items[order]], rates[order]))
        sizes, common = self.sizes[old], self.common[old]
        return replace(self, sizes=sizes, common=common, tastes=tastes, old_numbers=old), old, new

    @cached_property
    def chains(self) -> list[list[int]]:
        """Each node, followed by its ancestors."""
        chains = [[node] for node in range(self.nodes)]
        for chain in chains:
            while (parent := int(self.parents[chain[-1]])) != NO_NODE:
                if parent in chain:
                    raise BadInput(f"node {parent} is its own ancestor; remove one parent")
                chain.append(parent)
        return chains

    @cached_property
    def subtrees(self) -> list[list[int]]:
        """Each node, followed by its descendants."""
        subtrees = [[node] for node in range(self.nodes)]
        for node, *ancestors in self.chains:
            for ancestor in ancestors:
                subtrees[ancestor].append(node)
        return subtrees

    @cached_property
    def bottom_up(self) -> list[int]:
        return sorted(range(self.nodes), key=lambda node: -len(self.chains[node]))

    @cached_property
    def sharers(self) -> NDArray[np.bool_]:
        """The leaves that can keep an item for others."""
        leaves = np.array([len(subtree) == 1 for subtree in self.subtrees], bool)
        return np.asarray(leaves & (self.up > 0) & (self.capacity > 0))

    def demand(self, node: int, items: Ints) -> Floats:
        rates: Floats = self.weights[node] * self.common[items]
        taste = self.tastes[node]
        if len(taste.items):
            found, places = locate(taste.items, items)
            rates[found] += taste.rates[places]
        return rates

    def asked(self, node: int, items: Ints) -> Floats:
        """Bytes a second."""
        return self.demand(node, items) * self.sizes[items]

    def demand_of(self, nodes: Sequence[int]) -> Floats:
        """The joint demand of some nodes for every item."""
        rates: Floats = self.weights[list(nodes)].sum() * self.common
        for node in nodes:
            rates[self.tastes[node].items] += self.tastes[node].rates
        return rates

    def matrix(self) -> Floats:
        return np.array([self.demand_of([node]) for node in range(self.nodes)])

    def favourites(self, node: int, room: float) -> Ints:
        """Items among which are the node's most popular `room` bytes."""
        order, filled = self._common_ranking
        return union(order[: np.searchsorted(filled, room) + 64], self.tastes[node].items)

    @cached_property
    def _common_ranking(self) -> tuple[Ints, Ints]:
        order = self.ranking[descending(self.common[self.ranking])]
        return order, np.cumsum(self.sizes[order])

    def room(self, node: int, held: Ints) -> int:
        return int(self.capacity[node] - self.sizes[held].sum())

    def rooms(self, held: Holdings) -> Ints:
        return np.array([self.room(node, items) for node, items in enumerate(held)], np.int64)

    def empty(self) -> Holdings:
        return [NOTHING] * self.nodes

    def copies(self, holdings: Sequence[Ints]) -> Ints:
        return np.bincount(np.concatenate([NOTHING, *holdings]), minlength=self.items)

    def on_the_way(self, node: int, holdings: Holdings) -> Ints:
        """What the node has without borrowing: its own items and its ancestors'."""
        chain = self.chains[node]
        return union(*(holdings[stop] for stop in chain)) if chain[1:] else holdings[node]


def union(*groups: Ints) -> Ints:
    # Sorting is several times faster than the hashing in np.unique.
    items = np.concatenate(groups)
    # Numbers of half the width sort twice as fast.
    if len(items) > 1000 and items.max() < 2**31:
        items = items.astype(np.int32)
    items.sort()
    first = np.ones(len(items), bool)
    first[1:] = items[1:] != items[:-1]
    return items[first].astype(np.int64, copy=False)


def descending(values: Floats) -> Ints:
    """The places of the values, largest first. Equal ones stay in order."""
    if (values[1:] <= values[:-1]).all():
        return np.arange(len(values))
    if len(values) < 1000:
        return np.argsort(-values, kind="stable")
    # A plain sort is several times faster than an argsort, so each key ends in its own place.
    # Floats that are not negative order as their bits do.
    low = (1 << len(values).bit_length()) - 1
    order = np.where(values > 0, values, 0.0).view(np.int64)
    np.invert(order, out=order)
    order &= ~low
    order |= np.arange(len(values))
    order.sort()
    order &= low
    # Only values that differ in their last bits can still be out of order.
    nearly = values[order]
    exact = (nearly[1:] <= nearly[:-1]).all()
    return order if exact else order[np.argsort(-nearly, kind="stable")]


def among(items: Ints, group: Ints) -> NDArray[np.bool_]:
    top = items.max(initial=0)
    marked = np.zeros(top + 2, bool)
    marked[np.minimum(group, top + 1)] = True
    return marked[items]


def locate(
    ascending: NDArray[np.integer], wanted: NDArray[np.integer]
) -> tuple[NDArray[np.bool_], Ints]:
    """Which of `wanted` are present, and where those are."""
    if not len(ascending):
        return np.zeros(len(wanted), bool), NOTHING
    places = np.minimum(np.searchsorted(ascending, wanted), len(ascending) - 1)
    found = ascending[places] == wanted
    return found, places[found]


def first_fit(queue: Ints, sizes: Ints, room: float) -> Ints:
    """Takes items in order, passing over those that no longer fit."""
    taken = [NOTHING]
    lengths = sizes[queue]
    if lengths.sum() <= room:
        return queue
    while (fits := lengths <= room).any():
        if not fits.all():
            queue, lengths = queue[fits], lengths[fits]
        filled = np.cumsum(lengths)
        count = np.searchsorted(filled, room, side="right")
        taken.append(queue[:count])
        room -= filled[count - 1]
        queue, lengths = queue[count:], lengths[count:]
    return np.concatenate(taken)


def best_fit(items: Ints, worth: Floats, sizes: Ints, room: float) -> Ints:
    """Fills `room` with the items of most worth per byte, leaving out the worthless."""
    order = descending(worth)
    return first_fit(items[order[: np.count_nonzero(worth > 0)]], sizes, room)


def _amounts(
    name: str, values: ArrayLike, shape: tuple[int, ...], least: float = 0, most: float = 2.0**62
) -> Floats:
    try:
        amounts = np.array(np.broadcast_to(np.asarray(values, np.float64), shape))
    except ValueError:
        raise BadInput(f"{name} must be one number, or numbers of shape {shape}") from None
    if not ((amounts >= least) & (amounts <= most)).all():
        raise BadInput(f"{name} must be from {least:g} to {most:g}")
    return amounts
