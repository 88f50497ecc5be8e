"""Live QoS rules: pins replicas so that each edge has one within its distance bound."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.counts import ChunkIds
from controller.demand import Demand
from controller.placement.instance import Floats, Instance, Ints, locate
from controller.placement.qos import place_replicas
from coopcache.config.planning import QosRule
from coopcache.ids import chunk_count, nth_chunk, object_id
from coopcache.model.planning import EdgePlan, Member

# Until a chunk is reported, the room that it takes in a store is estimated on the high side.
_CHUNK_OVERHEAD = 1024
_LEAST_ROOM = 4096
_NO_ROOM = "no edge within the bound has room"
_NO_ICCB = "ICCB is too small to borrow from an edge within the bound"


class UnmetBound(NamedTuple):
    prefix: str
    edge: str
    bound: float
    objects: int
    example: str
    reason: str


class Pin(NamedTuple):
    key: str
    chunks: ChunkIds
    sizes: Ints
    holders: list[int]
    lenders: dict[int, int]
    """By borrower."""
    confined: list[int]
    """Nodes that must not be sent to any other lender, which might be too far."""


@dataclass
class Pinning:
    up_left: Floats
    down_left: Floats
    pins: list[Pin] = field(default_factory=list)
    unmet: dict[tuple[str, str, str], UnmetBound] = field(default_factory=dict)
    borrowed: float = 0.0


@dataclass
class Pinner:
    """Takes objects one at a time, so that room and ICCB go to the first."""

    demand: Demand
    instance: Instance
    members: Sequence[Member]
    previous: Mapping[str, EdgePlan]
    rules: Sequence[QosRule]
    chunk_size: int
    origin_distance: float

    def __post_init__(self) -> None:
        self._room = self.instance.capacity.copy()
        self._result = Pinning(self.instance.up.copy(), self.instance.down.copy())
        self._solved: dict[bytes, list[int]] = {}
        self._holders: dict[str, list[int]] = {}
        for node, member in enumerate(self.members):
            for key in self.previous.get(member.name, EdgePlan()).pins:
                self._holders.setdefault(key, []).append(node)

    def run(self) -> Pinning:
        titles = self.demand.titles
        listed = {path for rule in self.rules for path in rule.paths}
        prefixes = tuple(rule.prefix for rule in self.rules)
        keys = listed | {key for key in titles if key.startswith(prefixes)}

        def priority(key: str) -> tuple[bool, bool, int, str]:
            requests = titles[key].requests if key in titles else 0
            return key not in listed, key not in self._holders, -requests, key

        for key in sorted(keys, key=priority):
            self._place(key, titles[key].length if key in titles else self.chunk_size)
        return self._result

    @cached_property
    def _tree(self) -> tuple[Floats, NDArray[np.bool_]]:
        """[asker, source]: the hops, and whether no ICCB is needed. The origin comes last."""
        nodes = self.instance.nodes
        above = np.zeros((nodes, nodes))
        for node, chain in enumerate(self.instance.chains):
            above[node, chain] = 1
        depth = above.sum(axis=1)
        hops = depth[:, None] + depth - 2 * above @ above.T
        return (
            np.column_stack([hops, depth - 1 + self.origin_distance]),
            np.column_stack([above, np.ones(nodes)]) > 0,
        )

    def _place(self, key: str, length: int) -> None:
        rules = [rule for rule in self.rules if key.startswith(rule.prefix)]
        bounds = np.array(
            [min(rule.bounds.get(member.name, np.inf) for rule in rules) for member in self.members]
        )
        chunks, sizes, asked = self._describe(key, length)
        hops, free = self._tree
        near = hops <= bounds[:, None]
        has_room = self._room >= (sizes.sum() if len(sizes) else np.inf)
        # An edge gives up its own copy only for clear headroom, or noise would move it to and fro.
        needed = asked.copy()
        needed[self._holders.get(key, [])] *= 2
        may_borrow = (self.instance.down > 0) & (needed <= self._result.down_left)
        may_lend = (self.instance.up > 0) & (needed[:, None] <= self._result.up_left)
        while True:
            usable = free.copy()
            usable[:, :-1] |= may_borrow[:, None] & may_lend
            holders = self._solve(key, near & usable, has_room)
            lenders, starved = self._assign(near & usable, holders, asked)
            if not starved:
                break
            may_borrow[starved] = False

        self._room[holders] -= sizes.sum()
        for borrower, lender in lenders.items():
            self._result.down_left[borrower] -= asked[borrower]
            self._result.up_left[lender] -= asked[borrower]
            self._result.borrowed += float(asked[borrower])
        met = (near & usable)[:, [*holders, -1]].any(axis=1)
        confined = sorted({*np.flatnonzero(met & ~near.all(axis=1)).tolist(), *lenders})
        self._result.pins.append(Pin(key, chunks, sizes, holders, lenders, confined))
        for node in np.flatnonzero(~met).tolist():
            reason = _NO_ICCB if (near[node, :-1] & has_room).any() else _NO_ROOM
            self._report(key, rules, self.members[node].name, reason)

    def _describe(self, key: str, length: int) -> tuple[ChunkIds, Ints, Floats]:
        """The chunks (none if no edge could hold them), and each node's bytes a second."""
        count = chunk_count(length, self.chunk_size) * (length <= self.instance.capacity.max())
        steps = np.arange(count, dtype=np.uint64)
        chunks = steps * np.uint64(nth_chunk(0, 1)) + np.uint64(object_id(key))
        sizes = np.full(count, self.chunk_size)
        if count:
            sizes[-1] = length - (count - 1) * self.chunk_size
        sizes = np.maximum(sizes + _CHUNK_OVERHEAD, _LEAST_ROOM)
        found, items = locate(self.demand.chunks, chunks)
        sizes[found] = self.demand.sizes[items]
        asked = [
            self.instance.demand(node, items) @ sizes[found] for node in range(len(self._room))
        ]
        return chunks, sizes, np.array(asked)

    def _solve(self, key: str, within: NDArray[np.bool_], has_room: NDArray[np.bool_]) -> list[int]:
        """Better-Greedy (Tang and Xu). Fuller edges cost more, and a copy in place very little."""
        if within[:, -1].all() or not has_room.any():
            return []
        costs = 2 - np.floor(4 * self._room / np.maximum(self.instance.capacity, 1)) / 4
        costs[self._holders.get(key, [])] = 1e-3
        # Costs move in steps so that most objects of a rule pose the same problem.
        problem = np.packbits(within).tobytes() + has_room.tobytes() + costs.tobytes()
        if problem not in self._solved:
            distance = np.where(np.vstack([within, np.ones(len(costs) + 1, bool)]), 0, np.inf)
            placement = place_replicas(
                distance,
                np.zeros(len(distance)),
                np.append(costs, 0),
                origin=len(costs),
                allowed=np.append(has_room, False),
            )
            self._solved[problem] = list(placement.replicas)
        return self._solved[problem]

    def _assign(
        self, within: NDArray[np.bool_], holders: list[int], asked: Floats
    ) -> tuple[dict[int, int], list[int]]:
        """The nearest lender for each node that needs one, and the nodes left without ICCB."""
        hops, free = self._tree
        up_left = self._result.up_left.copy()
        lenders, starved = {}, []
        must_borrow = within[:, holders].any(axis=1) & ~(within & free)[:, [*holders, -1]].any(
            axis=1
        )
        for node in np.flatnonzero(must_borrow).tolist():
            able = [h for h in holders if within[node, h] and asked[node] <= up_left[h]]
            if able:
                lenders[node] = min(able, key=hops[node].__getitem__)
                up_left[lenders[node]] -= asked[node]
            else:
                starved.append(node)
        return lenders, starved

    def _report(self, key: str, rules: list[QosRule], edge: str, reason: str) -> None:
        rule = min(rules, key=lambda rule: rule.bounds.get(edge, np.inf))
        unmet, group = self._result.unmet, (rule.prefix, edge, reason)
        so_far = unmet.get(group, UnmetBound(rule.prefix, edge, rule.bounds[edge], 0, key, reason))
        unmet[group] = so_far._replace(objects=so_far.objects + 1)
