"""Turns a snapshot of demand into a plan for every edge. It is pure, so it can run anywhere."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.counts import ChunkIds
from controller.demand import Demand
from controller.pinning import Pin, Pinner, UnmetBound
from controller.placement.hierarchical_greedy import hierarchical_greedy
from controller.placement.instance import NOTHING, Holdings, Instance, Ints, among, locate
from controller.placement.lending import Lending, lend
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


def make_plans(
    policy: PolicyName,
    demand: Demand,
    members: Sequence[Member],
    previous: Mapping[str, EdgePlan],
    version: int,
    settings: PlanningSettings = _DEFAULTS,
    rules: Sequence[QosRule] = (),
    chunk_size: int = 2**20,
) -> Plans:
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
    instance = replace(
        demand.instance(members),
        up=np.maximum(pinning.up_left, 0),
        down=np.clip(pinning.down_left, 0, 0 if policy == "hierarchical-greedy" else np.inf),
    )
    kept = [previous.get(member.name, EdgePlan()).keep for member in members]
    start = Start.of(
        instance,
        [_places(demand, np.fromiter(chunks, np.uint64, len(chunks))) for chunks in kept],
        _by_node(demand, len(members), pinning.pins, lambda pin: pin.holders),
        # The square root of a Poisson count has a standard deviation of one half.
        settings.stickiness / 2 / np.sqrt(np.maximum(demand.counts, 1e-9)),
    )

    held, hits, shared = start.pinned, 0.0, 0
    if policy in ALGORITHMS:
        confined = _by_node(demand, len(members), pinning.pins, lambda pin: pin.confined)
        held, lending = _place(policy, instance, start, confined, settings.min_gain)
        hits, shared = lending.hits + pinning.borrowed, len(lending.shared)
        _write_loans(plans, members, demand, lending, max(settings.max_loans // len(members), 1))
    for plan, items in zip(plans, held, strict=True):
        plan.keep = set(demand.chunks[items].tolist())
    _write_pins(plans, members, placed)
    return Plans(
        edges,
        min(hits / float(instance.bandwidth.sum() or 1), 1.0),
        sum(len(plan.keep - before) for plan, before in zip(plans, kept, strict=True)),
        int(np.count_nonzero(instance.copies(held) > 1)),
        shared + sum(len(pin.chunks) for pin in placed if pin.lenders),
        tuple(pinning.unmet.values()),
    )


def _place(
    policy: str, instance: Instance, start: Start, confined: Holdings, min_gain: float
) -> tuple[Holdings, Lending]:
    """The new placement, unless it would evict something for too little."""
    held = ALGORITHMS[policy](instance, start)
    lending = lend(instance, held, confined)
    evicts = any(not among(*pair).all() for pair in zip(start.previous, held, strict=True))
    if evicts and all(
        instance.room(node, before) >= 0 and among(start.pinned[node], before).all()
        for node, before in enumerate(start.previous)
    ):
        as_it_is = lend(instance, start.previous, confined)
        if lending.hit_ratio < as_it_is.hit_ratio + min_gain:
            return start.previous, as_it_is
    return held, lending


def _places(demand: Demand, chunks: ChunkIds) -> Ints:
    return locate(demand.chunks, np.sort(chunks))[1]


def _by_node(
    demand: Demand, nodes: int, pins: list[Pin], nodes_of: Callable[[Pin], Iterable[int]]
) -> Holdings:
    parts = [[NOTHING] for _ in range(nodes)]
    for pin in pins:
        items = _places(demand, pin.chunks)
        for node in nodes_of(pin):
            parts[node].append(items)
    return [np.concatenate(part) for part in parts]


def _write_loans(
    plans: list[EdgePlan], members: list[Member], demand: Demand, lending: Lending, limit: int
) -> None:
    # Plans share their ID and Loan objects, which would otherwise take most of the memory.
    listed = lending.shared[: limit + max(map(len, lending.covered))]
    ids = np.empty(len(demand), object)
    ids[listed] = demand.chunks[listed].astype(object)
    whole = np.fromiter((Loan(member.name) for member in members), object, len(members))
    for node, plan in enumerate(plans):
        items, lenders, shares = lending.loans(node, limit)
        chunks = ids[items].tolist()
        plan.borrow = dict(zip(chunks, whole[lenders].tolist(), strict=True))
        for place in np.flatnonzero(shares < 1):
            # Rounding down to four bits keeps the loan within ICCB and the same in the next plan.
            fraction, exponent = math.frexp(shares[place])
            share = math.ldexp(math.floor(fraction * 16) / 16, exponent)
            plan.borrow[chunks[place]] = Loan(members[lenders[place]].name, share)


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
