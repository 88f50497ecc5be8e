"""Turns a snapshot of demand into a plan for every edge. It is pure, so it can run anywhere."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from controller.catalogue import Catalogue
from controller.counts import ChunkIds
from controller.demand import Demand
from controller.pinning import Pin, Pinner, UnmetBound
from controller.placement.hierarchical_greedy import hierarchical_greedy
from controller.placement.instance import NOTHING, Holdings, Instance, Ints, among
from controller.placement.lending import Lending, Loans, lend
from controller.placement.pa import pa
from controller.placement.priced_local_greedy import priced_local_greedy
from controller.placement.start import Start
from coopcache.config import PolicyName
from coopcache.config.planning import PlanningSettings, QosRule
from coopcache.model.planning import EdgePlan, Loan, Member

__all__ = ["ALGORITHMS", "Plans", "UnmetBound", "make_plans"]

ALGORITHMS: dict[str, Callable[[Instance, Start | None], Holdings]] = {
    "pa": pa,
    "local-greedy": priced_local_greedy,
    "hierarchical-greedy": hierarchical_greedy,
}
_DEFAULTS = PlanningSettings()


@dataclass(frozen=True)
class Plans:
    edges: dict[str, EdgePlan]
    hit_ratio: float = 0.0
    """Predicted, in bytes. It is 0 under a policy that plans only pins."""
    churn: int = 0
    """Copies that the previous plans did not have."""
    replicated: int = 0
    shared: int = 0
    unmet: tuple[UnmetBound, ...] = ()
    kept: dict[str, ChunkIds] = field(default_factory=dict, compare=False, repr=False)
    """Each edge's `keep` as an array, which the next plan reads much faster than a set."""


def make_plans(
    policy: PolicyName,
    demand: Demand,
    members: Sequence[Member],
    previous: Mapping[str, EdgePlan] | Plans,
    version: int,
    settings: PlanningSettings = _DEFAULTS,
    rules: Sequence[QosRule] = (),
    chunk_size: int = 2**20,
) -> Plans:
    """`previous` is the edges' plans or, which is quicker, the last result as it was returned.

    The two results then share each `keep` that has not changed.
    """
    arrays: Mapping[str, ChunkIds] = {}
    if isinstance(previous, Plans):
        arrays, previous = previous.kept, previous.edges
    members = sorted(members, key=lambda member: member.name)
    plans = [EdgePlan(version) for _ in members]
    edges = {member.name: plan for member, plan in zip(members, plans, strict=True)}
    if not members or not (rules or policy in ALGORITHMS):
        return Plans(edges)

    pinning = Pinner(
        demand,
        demand.instance(members),
        members,
        previous,
        rules,
        chunk_size,
        settings.origin_distance,
    ).run()
    if placed := [pin for pin in pinning.pins if pin.holders]:
        demand = demand.including(
            np.concatenate([pin.chunks for pin in placed]),
            np.concatenate([pin.sizes for pin in placed]),
        )
    instance, places, items = replace(
        demand.instance(members),
        up=np.maximum(pinning.up_left, 0),
        down=np.clip(pinning.down_left, 0, 0 if policy == "hierarchical-greedy" else np.inf),
    ).ranked()
    catalogue = Catalogue(demand.chunks, places, items)
    kept = [previous.get(member.name, EdgePlan()).keep for member in members]
    start = Start.of(
        instance,
        [catalogue.items(arrays.get(name, keep)) for name, keep in zip(edges, kept, strict=True)],
        _by_node(catalogue, len(members), pinning.pins, lambda pin: pin.holders),
        # The square root of a Poisson count has a standard deviation of one half.
        settings.stickiness / 2 / np.sqrt(np.maximum(demand.counts[places], 1e-9)),
    )

    if policy in ALGORITHMS:
        confined = _by_node(catalogue, len(members), pinning.pins, lambda pin: pin.confined)
        held, lending, stayed = _place(policy, instance, start, confined, settings.min_gain)
    else:
        held, lending, stayed = start.pinned, None, _stayed(start, start.pinned)
    as_arrays = {}
    for name, items, chunks, before in zip(edges, held, kept, start.previous, strict=True):
        if name in arrays and len(chunks) == len(items) and np.array_equal(items, before):
            edges[name].keep, as_arrays[name] = chunks, arrays[name]
        else:
            edges[name].keep = _keep(catalogue, items, chunks, before)
            as_arrays[name] = catalogue.ids[items]
    hits, shared = 0.0, 0
    if lending:
        hits, shared = lending.hits + pinning.borrowed, len(lending.shared)
        limit = max(settings.max_loans // len(members), 1)
        _write_loans(plans, members, catalogue, lending, limit)
    _write_pins(plans, members, placed)
    return Plans(
        edges,
        min(hits / float(instance.bandwidth.sum() or 1), 1.0),
        sum(len(plan.keep) for plan in plans) - stayed,
        int(np.count_nonzero(instance.copies(held) > 1)),
        shared + sum(len(pin.chunks) for pin in placed if pin.lenders),
        tuple(pinning.unmet.values()),
        as_arrays,
    )


def _keep(catalogue: Catalogue, items: Ints, chunks: set[int], before: Ints) -> set[int]:
    """`before` are the known ones among `chunks`. Amending a set is cheaper than making one."""
    if len(chunks) != len(before) or not chunks:
        return set(catalogue.ids[items].tolist())
    keep = chunks.copy()
    keep.difference_update(catalogue.ids[before[~among(before, items)]].tolist())
    keep.update(catalogue.ids[items[~among(items, before)]].tolist())
    return keep


def _place(
    policy: str, instance: Instance, start: Start, confined: Holdings, min_gain: float
) -> tuple[Holdings, Lending, int]:
    """The new placement, unless it would evict something for too little; and `_stayed`."""
    held = ALGORITHMS[policy](instance, start)
    lending = lend(instance, held, confined)
    stayed, earlier = _stayed(start, held), sum(map(len, start.previous))
    if stayed < earlier and all(
        instance.room(node, before) >= 0 and among(start.pinned[node], before).all()
        for node, before in enumerate(start.previous)
    ):
        as_it_is = lend(instance, start.previous, confined)
        if lending.hit_ratio < as_it_is.hit_ratio + min_gain:
            return start.previous, as_it_is, earlier
    return held, lending, stayed


def _stayed(start: Start, held: Holdings) -> int:
    """The copies that are where they were."""
    return sum(
        len(now) if np.array_equal(before, now) else int(among(before, now).sum())
        for before, now in zip(start.previous, held, strict=True)
    )


def _by_node(
    catalogue: Catalogue, nodes: int, pins: list[Pin], nodes_of: Callable[[Pin], Iterable[int]]
) -> Holdings:
    parts = [[NOTHING] for _ in range(nodes)]
    for pin in pins:
        items = catalogue.items(pin.chunks)
        for node in nodes_of(pin):
            parts[node].append(items)
    return [np.concatenate(part) for part in parts]


def _write_loans(
    plans: list[EdgePlan], members: list[Member], catalogue: Catalogue, lending: Lending, limit: int
) -> None:
    # Plans share their ID and Loan objects, which would otherwise take most of the memory.
    loans = [_compact(lending.loans(node, limit)) for node in range(len(plans))]
    offered = lending.shared[: limit + max(map(len, lending.covered))]
    borrowed = np.zeros(offered.max(initial=0) + 1, bool)
    for items, _ in loans:
        borrowed[items] = True
    listed, ids = offered[borrowed[offered]], np.empty(len(borrowed), object)
    ids[listed] = catalogue.ids[listed]
    whole = np.fromiter((Loan(member.name) for member in members), object, len(members))

    def in_full(items: Ints) -> dict[int, Loan]:
        return dict(zip(ids[items].tolist(), whole[lending.lender[items]].tolist(), strict=True))

    # Most edges borrow much the same, and copying a dict is ten times faster than making one.
    every = in_full(listed)
    for plan, (items, partial) in zip(plans, loans, strict=True):
        if 2 * len(items) > len(listed):
            plan.borrow = every.copy()
            for chunk in ids[listed[~among(listed, items)]].tolist():
                del plan.borrow[chunk]
        else:
            plan.borrow = in_full(items)
        for item, lender, share in partial:
            # Rounding down to four bits keeps the loan within ICCB and the same in the next plan.
            fraction, exponent = math.frexp(share)
            rounded = math.ldexp(math.floor(fraction * 16) / 16, exponent)
            plan.borrow[ids[item]] = Loan(members[lender].name, rounded)


def _compact(loans: Loans) -> tuple[Ints, list[tuple[int, int, float]]]:
    """The items, and those few loans that are for a share of the requests."""
    few = np.flatnonzero(loans.shares < 1)
    return loans.items, list(zip(*(column[few].tolist() for column in loans), strict=True))


def _write_pins(plans: list[EdgePlan], members: list[Member], pins: list[Pin]) -> None:
    keys: list[list[str]] = [[] for _ in plans]
    for pin in pins:
        for node in pin.holders:
            keys[node].append(pin.key)
        for node, lender in pin.lenders.items():
            lacking = set(pin.chunks.tolist()) - plans[node].keep
            plans[node].borrow |= dict.fromkeys(lacking, Loan(members[lender].name))
    for plan, own in zip(plans, keys, strict=True):
        plan.pins = tuple(sorted(own))
