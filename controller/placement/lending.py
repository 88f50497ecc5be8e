"""Who borrows what from whom, given the holdings, so that no ICCB limit is passed."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controller.placement.instance import (
    NO_NODE,
    NOTHING,
    Floats,
    Holdings,
    Instance,
    Ints,
    among,
    union,
)


class Loans(NamedTuple):
    items: Ints
    lenders: Ints
    shares: Floats


@dataclass(frozen=True, eq=False)
class Lending:
    """Amounts are bytes a second."""

    instance: Instance
    covered: Holdings
    """What each node has no need to borrow."""
    lender: Ints
    """By item."""
    wanted: Floats
    granted: Floats
    """[lender, borrower]"""
    local: float
    from_parents: float

    @property
    def borrowed(self) -> float:
        return float(self.granted.sum())

    @property
    def hits(self) -> float:
        return self.local + self.from_parents + self.borrowed

    @property
    def hit_ratio(self) -> float:
        return min(self.hits / float(self.instance.bandwidth.sum() or 1), 1.0)

    @cached_property
    def shared(self) -> Ints:
        """The items on offer, most popular first."""
        items = self.instance.ranking
        return np.asarray(items[np.append(self.granted.any(axis=1), False)[self.lender[items]]])

    def loans(self, node: int, limit: int | None = None) -> Loans:
        """Spends the node's grants on the hottest items. A lender's last one is lent in part."""
        instance = self.instance
        if not self.granted[:, node].any():
            return Loans(NOTHING, NOTHING, np.empty(0))
        items = self.shared[: None if limit is None else limit + len(self.covered[node])]
        items = items[~among(items, self.covered[node])][:limit]
        # Sixteen-bit keys are sorted by radix.
        keys = self.lender[items].astype(np.uint16 if instance.nodes < 2**16 else np.int64)
        items = items[np.argsort(keys, kind="stable")]
        lenders = self.lender[items]
        asked = instance.demand(node, items) * instance.sizes[items]
        before = np.cumsum(asked) - asked
        before -= before[np.searchsorted(lenders, lenders)]
        granted = self.granted[lenders, node]
        shares = np.clip(granted - before, 0, asked) / np.where(asked > 0, asked, 1)
        shares[(granted >= self.wanted[lenders, node] * (1 - 1e-12)) & (asked > 0)] = 1
        lent = shares > 1e-9
        return Loans(items[lent], lenders[lent], shares[lent])


def lend(instance: Instance, held: Holdings, served: Holdings | None = None) -> Lending:
    """`served` are items that a node already gets in some other way."""
    covered = []
    unserved = instance.bandwidth.copy()
    local = upward = 0.0
    for node in range(instance.nodes):
        items = instance.on_the_way(node, held)
        local += float(instance.demand(node, held[node]) @ instance.sizes[held[node]])
        upward += float(instance.demand(node, items) @ instance.sizes[items])
        covered.append(union(items, served[node]) if served and len(served[node]) else items)
        unserved[covered[-1]] -= instance.demand(node, covered[-1]) * instance.sizes[covered[-1]]
    unserved[unserved < 1e-9 * instance.bandwidth] = 0
    lender = _choose_lenders(instance, held, unserved)
    wanted = _wanted(instance, lender, covered)
    granted = _grant(wanted, instance.up, instance.down)
    return Lending(instance, covered, lender, wanted, granted, local, max(upward - local, 0.0))


def _choose_lenders(instance: Instance, held: Holdings, unserved: Floats) -> Ints:
    """Of an item's holders, the one whose uplink is least used."""
    offers = [
        items[unserved[items] > 0] if up else NOTHING
        for items, up in zip(held, instance.up, strict=True)
    ]
    items = np.concatenate([NOTHING, *offers])
    nodes = np.repeat(np.arange(instance.nodes), [len(offer) for offer in offers])
    sole = instance.copies(offers)[items] == 1
    lender = np.full(instance.items, NO_NODE)
    lender[items[sole]] = nodes[sole]
    uplinks = np.clip(instance.up, 1e-100, max(unserved.sum(), 1e-100))
    loads = (np.bincount(nodes[sole], unserved[items[sole]], instance.nodes) / uplinks).tolist()

    items, nodes = items[~sole], nodes[~sole]
    order = np.lexsort((items, -unserved[items]))
    items, holders = items[order], nodes[order].tolist()
    cuts = [*np.flatnonzero(np.diff(items, prepend=-1)).tolist(), len(items)]
    for first, end in pairwise(cuts):
        node = min(holders[first:end], key=loads.__getitem__)
        lender[items[first]] = node
        loads[node] += unserved[items[first]] / uplinks[node]
    return lender


def _wanted(instance: Instance, lender: Ints, covered: Holdings) -> Floats:
    def by_lender(items: Ints, rates: Floats) -> Floats:
        total = np.bincount(lender[items] + 1, rates * instance.sizes[items], instance.nodes + 1)
        return np.asarray(total[1:], np.float64)

    wanted = np.outer(by_lender(np.arange(instance.items), instance.common), instance.weights)
    for node, items in enumerate(covered):
        asked = wanted[:, node] + by_lender(*instance.tastes[node])
        left = asked - by_lender(items, instance.demand(node, items))
        wanted[:, node] = np.where(left > 1e-12 * asked, left, 0)
    np.fill_diagonal(wanted, 0)
    return wanted


def _grant(wanted: Floats, up: Floats, down: Floats) -> Floats:
    """Raises all loans in proportion, until each is met or one of its two links is full."""
    granted = np.zeros_like(wanted)
    for _ in range(20):
        up_left, down_left = up - granted.sum(axis=1), down - granted.sum(axis=0)
        open_links = np.outer(
            granted.sum(axis=1) < up * 0.9999, granted.sum(axis=0) < down * 0.9999
        )
        left = (wanted - granted) * open_links
        if left.sum() <= 1e-9 * wanted.sum():
            break
        granted += left * np.minimum.outer(
            _affordable(left.sum(axis=1), up_left), _affordable(left.sum(axis=0), down_left)
        )
    return granted


def _affordable(asked: Floats, limit: Floats) -> Floats:
    return np.asarray(np.clip(limit, 0, np.maximum(asked, 0)) / np.where(asked > 0, asked, 1))
