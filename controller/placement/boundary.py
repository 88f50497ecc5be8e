"""Phase 1 of PA (Devi, Chetlur and Kalyanaraman): where replication ends and sharing begins.

The paper unreplicates one object at a time until ICCB is used up. That point is the peak of the hit
rate as a function of the shared room, and searching for the peak works for unequal nodes too. Each
leaf offers room in proportion to its uplink. For identical nodes the result is the paper's L.
"""

from dataclasses import dataclass

import numpy as np

from controller.placement.instance import Floats, Instance, Ints

_ZOOMS = 7
_STEPS = np.linspace(0, 1, 25)


@dataclass(frozen=True, eq=False)
class Boundary:
    shared_room: Ints
    """The bytes that each node gives to unreplicated items (L times the item size)."""
    first_not_replicated: Floats
    """For each node, the rate of the most popular item that it leaves to a parent or a peer."""
    first_borrowed: Floats
    """Likewise, of the first that it leaves to a peer."""
    first_left_out: float
    """The rate of the most popular item that no node keeps."""
    gain: float
    """Bytes a second that sharing adds, if the shared items can be dealt out evenly."""


def find_boundary(instance: Instance, capacity: Ints | None = None) -> Boundary:
    """`capacity` stands in for the instance's where some room is already taken."""
    capacity = instance.capacity if capacity is None else capacity
    if not len(instance.ranking) or not (instance.sharers & (capacity > 0)).any():
        no_rates = np.zeros(instance.nodes)
        return Boundary(np.zeros_like(capacity), no_rates, no_rates, 0.0, 0.0)
    model = _Fluid(instance, capacity)
    room = model.whole_items(model.peak())
    alone, together = model.hits(np.array([np.zeros_like(room), room]))
    return Boundary(
        room.astype(np.int64),
        model.rate_at(model.capacity - room),
        model.rate_at(model.reach - room),
        float(model.rate_at(model.span(room)[1])[0]),
        float(together - alone),
    )


class _Fluid:
    """The hit rate if items could be cut anywhere. Positions are bytes down the ranking."""

    def __init__(self, instance: Instance, capacity: Ints) -> None:
        sizes = instance.sizes[instance.ranking]
        self.rates = np.append(instance.rates[instance.ranking], 0)
        self.positions = np.append(0.0, np.cumsum(sizes))
        self.cumulative = np.append(0.0, np.cumsum(instance.bandwidth[instance.ranking]))
        self.unit = float(np.median(sizes))
        self.capacity = capacity - capacity % sizes[0] * (sizes.min() == sizes.max())
        # The hierarchical extension: a leaf behaves as if its ancestors' room were its own.
        self.reach = np.array([self.capacity[chain].sum() for chain in instance.chains], float)
        self.weights = instance.node_bandwidth / instance.node_bandwidth.sum()
        self.sharers = instance.sharers & (capacity > 0)
        self.up = np.minimum(instance.up, self.cumulative[-1]) * self.sharers
        self.down = instance.down

    def span(self, room: Floats) -> tuple[Floats, Floats]:
        first = (self.reach - room)[..., self.sharers].min(axis=-1, keepdims=True)
        return first, first + room.sum(axis=-1, keepdims=True)

    def rate_at(self, position: Floats) -> Floats:
        return self.rates[np.searchsorted(self.positions, position, side="right") - 1]

    def hits(self, room: Floats) -> Floats:
        """Bytes a second, for each row of shared room by node."""
        kept, first, last = (
            np.interp(position, self.positions, self.cumulative)
            for position in (self.reach - room, *self.span(room))
        )
        part = room / np.maximum(room.sum(axis=1, keepdims=True), 1e-300)
        lacking = self.weights * np.maximum(last - kept, 0)
        pooled = np.minimum(lacking, self.weights * (last - first))
        local = self.weights * kept + part * pooled
        borrowed = np.minimum(self.down, lacking - part * pooled).sum(axis=1)
        lent = np.minimum(self.up, part * (pooled.sum(axis=1, keepdims=True) - pooled))
        lent = np.minimum((lent + lacking - pooled).sum(axis=1), self.up.sum())
        return np.asarray(local.sum(axis=1) + np.minimum(borrowed, lent))

    def peak(self) -> Floats:
        """The least shared room that reaches the highest hit rate."""
        offer = np.where(self.sharers, np.maximum(self.up / self.up.max(), 1e-12), 0)
        full = (self.capacity[self.sharers] / offer[self.sharers]).max()
        scales = np.append(0, np.geomspace(0.01, max(full, 1), 200))
        for _ in range(_ZOOMS):
            rooms = np.minimum(np.outer(scales, offer), self.capacity)
            hits = self.hits(rooms)
            best = int(np.argmax(hits >= hits.max() * (1 - 1e-12)))
            low, high = scales[max(best - 1, 0)], scales[min(best + 1, len(scales) - 1)]
            scales = low + (high - low) * _STEPS
        return np.asarray(rooms[best])

    def whole_items(self, room: Floats) -> Floats:
        """Rounds down, as the paper does, unless that loses the catalogue's end or all sharing."""
        less = np.floor(room / self.unit + 1e-4) * self.unit
        less = np.where(room > self.capacity - 0.5, self.capacity, np.minimum(less, self.capacity))
        more = np.minimum(np.ceil(room / self.unit - 1e-4) * self.unit, self.capacity)
        if less.any() and self.span(room)[1][0] < self.positions[-1] * (1 - 1e-7):
            return np.asarray(less)
        with_less, with_more = self.hits(np.array([less, more]))
        return np.asarray(more if with_more > with_less else less)
