"""Who borrows what from whom, given the holdings, so that no ICCB limit is passed."""

from dataclasses import dataclass
from functools import cached_property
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
    descending,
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
        """Spends the node's grants on the hottest items. A lender's last one is lent in part.

        They come in the order of `shared`.
        """
        instance = self.instance
        if not self.granted[:, node].any():
            return Loans(NOTHING, NOTHING, np.empty(0))
        items = self.shared[: None if limit is None else limit + len(self.covered[node])]
        items = items[~among(items, self.covered[node])][:limit]
        lenders = self.lender[items]
        granted = self.granted[:, node]
        short = granted < self.wanted[:, node] * (1 - 1e-12)
        if not short.any() and instance.weights[node] > 0 and self._all_ask_for_all:
            return Loans(items, lenders, np.broadcast_to(1.0, len(items)))
        asked = instance.asked(node, items)
        short &= granted < np.bincount(lenders, asked, instance.nodes)
        shares = (asked > 0).astype(np.float64)
        if short.any():
            rationed = np.flatnonzero(short[lenders] & (asked > 0))
            # Sixteen-bit keys are sorted by radix.
            keys = lenders[rationed].astype(np.uint16 if instance.nodes < 2**16 else np.int64)
            rationed = rationed[np.argsort(keys, kind="stable")]
            shares[rationed] = _ration(asked[rationed], lenders[rationed], granted)
        lent = shares > 1e-9
        if lent.all():
            return Loans(items, lenders, shares)
        return Loans(items[lent], lenders[lent], shares[lent])

    @cached_property
    def _all_ask_for_all(self) -> bool:
        return bool((self.instance.common > 0).all())


def _ration(asked: Floats, lenders: Ints, granted: Floats) -> Floats:
    """The share of each amount that is met, first come first served. `lenders` ascend."""
    before = np.cumsum(asked) - asked
    counts = np.bincount(lenders)
    before -= before[(np.cumsum(counts) - counts)[lenders]]
    return np.asarray(np.clip(granted[lenders] - before, 0, asked) / asked)


def lend(instance: Instance, held: Holdings, served: Holdings | None = None) -> Lending:
    """`served` are items that a node already gets in some other way."""
    covered = []
    unserved = instance.bandwidth.copy()
    local = upward = 0.0
    for node in range(instance.nodes):
        items = instance.on_the_way(node, held)
        asked = instance.asked(node, items)
        upward += float(asked.sum())
        local += float((asked if items is held[node] else instance.asked(node, held[node])).sum())
        if served and len(served[node]):
            items = union(items, served[node])
            asked = instance.asked(node, items)
        covered.append((items, asked))
        unserved[items] -= asked
    unserved[unserved < 1e-9 * instance.bandwidth] = 0
    lender = _choose_lenders(instance, held, unserved)
    wanted = _wanted(instance, lender, covered)
    granted = _grant(wanted, instance.up, instance.down)
    needless = [items for items, _ in covered]
    return Lending(instance, needless, lender, wanted, granted, local, max(upward - local, 0.0))


def _choose_lenders(instance: Instance, held: Holdings, unserved: Floats) -> Ints:
    """Of an item's holders, the one whose uplink is least used."""
    offers = [
        items[unserved[items] > 0] if up else NOTHING
        for items, up in zip(held, instance.up, strict=True)
    ]
    items = np.concatenate([NOTHING, *offers])
    nodes = np.repeat(np.arange(instance.nodes, dtype=np.int32), [len(offer) for offer in offers])
    lender = np.full(instance.items, NO_NODE, np.int32)
    lender[items] = nodes
    # Where there are several holders, only one was written.
    lender[items[lender[items] != nodes]] = NO_NODE
    uplinks = np.clip(instance.up, 1e-100, max(unserved.sum(), 1e-100))
    loads = (np.bincount(lender + 1, unserved, instance.nodes + 1)[1:] / uplinks).tolist()

    several = np.flatnonzero(lender[items] == NO_NODE)
    items, holding = np.divmod(np.sort(items[several] * len(held) + nodes[several]), len(held))
    cuts = np.append(np.flatnonzero(np.diff(items, prepend=-1)), len(items))
    order = descending(unserved[items[cuts[:-1]]])
    firsts, ends = cuts[order], cuts[order + 1]
    holders, limits, chosen = holding.tolist(), uplinks.tolist(), []
    amounts = unserved[items[firsts]].tolist()
    for first, end, amount in zip(firsts.tolist(), ends.tolist(), amounts, strict=True):
        chosen.append(node := min(holders[first:end], key=loads.__getitem__))
        loads[node] += amount / limits[node]
    lender[items[firsts]] = chosen
    return lender.astype(np.int64)


def _wanted(instance: Instance, lender: Ints, covered: list[tuple[Ints, Floats]]) -> Floats:
    """`covered` has each node's items, and the bytes a second that it asks for them."""
    bins = lender + 1

    def by_lender(items: Ints | slice, amounts: Floats) -> Floats:
        return np.asarray(np.bincount(bins[items], amounts, instance.nodes + 1)[1:], np.float64)

    wanted = np.outer(by_lender(slice(None), instance.common * instance.sizes), instance.weights)
    for node, (liked, rates) in enumerate(instance.tastes):
        asked = wanted[:, node] + by_lender(liked, rates * instance.sizes[liked])
        left = asked - by_lender(*covered[node])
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
