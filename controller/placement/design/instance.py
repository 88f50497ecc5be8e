"""The design problem, and the cost of an answer to it (Bektas et al., section 3)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indexes = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Design:
    site_of: Indexes
    """The site that serves each client (x)."""
    holds: Flags
    """[site, object] (z)."""
    fixed_cost: float
    delivery_cost: float
    """From sites to clients."""
    miss_cost: float
    """From the origin to sites."""

    @property
    def cost(self) -> float:
        return self.fixed_cost + self.delivery_cost + self.miss_cost

    @property
    def open(self) -> list[int]:
        """The sites that serve somebody (y)."""
        return sorted(set(self.site_of.tolist()))


@dataclass(frozen=True, eq=False)
class Instance:
    fixed_cost: Floats
    """Of opening each site (f)."""
    capacity: Floats
    """Of each site (s)."""
    origin_cost: Floats
    """Of a unit of size sent from the origin to each site (c_jS)."""
    size: Floats
    """Of each object (b)."""
    link_cost: Floats
    """[client, site], of a unit of size (c); infinite where the site cannot serve the client."""
    demand: Floats
    """[client, object] (d)."""

    def __post_init__(self) -> None:
        if not len(self.linked) or not self.linked.any(axis=1).all():
            raise ValueError("there must be clients, each with a site that can serve it")

    @cached_property
    def linked(self) -> Flags:
        return np.isfinite(self.link_cost)

    @cached_property
    def volume(self) -> Floats:
        """[client, object]: requests times size."""
        return self.demand * self.size

    @cached_property
    def delivery(self) -> Floats:
        """[client, site]: the cost of serving the client, were every request a hit."""
        finite = np.where(self.linked, self.link_cost, 0.0)
        return np.where(self.linked, finite * self.volume.sum(axis=1, keepdims=True), np.inf)

    @cached_property
    def room(self) -> Floats:
        """Capacity, stretched so that sizes of 0.1 and 0.2 fit in 0.3."""
        room: Floats = np.minimum(self.capacity, self.size.sum())
        return room * (1 + 1e-12)

    @cached_property
    def worth_holding(self) -> Flags:
        """[site, object]: the object fits, and holding it would save something."""
        wanted = self.linked.T.astype(float) @ self.volume > 0
        worth: Flags = wanted & (self.size <= self.room[:, None]) & (self.origin_cost[:, None] > 0)
        return worth

    def design(self, site_of: Indexes, holds: Flags) -> Design:
        """Prices an answer by equation (1). A site keeps only what its own clients ask for."""
        traffic = self.traffic(site_of)
        return Design(
            site_of,
            holds & (traffic > 0),
            float(self.fixed_cost[np.unique(site_of)].sum()),
            float(self.delivery[np.arange(len(site_of)), site_of].sum()),
            float(self.origin_cost @ (traffic * ~holds).sum(axis=1)),
        )

    def served_cheapest(self, is_open: Flags, holds: Flags) -> Design:
        """The answer in which each client uses the open site that costs it least."""
        cost = self.delivery + self.volume @ ~holds.T * self.origin_cost
        return self.design(np.argmin(np.where(is_open, cost, np.inf), axis=1), holds)

    def traffic(self, site_of: Indexes) -> Floats:
        """[site, object]: the volume that the site's clients ask for."""
        traffic = np.zeros((len(self.capacity), len(self.size)))
        np.add.at(traffic, site_of, self.volume)
        return traffic

    def filled(self, priority: Floats) -> Flags:
        """What each site holds if it takes, by falling priority above zero, all that still fits."""
        holds = np.zeros(priority.shape, dtype=bool)
        sizes = self.size.tolist()
        for site, left in enumerate(self.room.tolist()):
            order = np.argsort(-priority[site], kind="stable")
            for item in order[: np.count_nonzero(priority[site] > 0)].tolist():
                if sizes[item] <= left:
                    holds[site, item] = True
                    left -= sizes[item]
        return holds

    def rounded(self, is_open: Floats, holds: Floats) -> Design:
        """The answer in a solver's values, whose tolerance must not overfill a site."""
        return self.served_cheapest(is_open > 0.5, self.filled(holds - 0.5))

    def simple_bound(self) -> float:
        """A lower bound: as if one site were paid for, and each client chose every site's stock."""
        order = np.argsort(-self.demand, axis=1)
        sizes, demand = self.size[order], np.take_along_axis(self.demand, order, axis=1)
        ends = np.cumsum(sizes, axis=1)
        missed = [(np.clip(ends - room, 0, sizes) * demand).sum(axis=1) for room in self.room]
        least = (self.delivery + np.transpose(missed) * self.origin_cost).min(axis=1)
        return float(self.fixed_cost.min() + least.sum())


def cheaper(*designs: Design) -> Design:
    return min(designs, key=lambda design: design.cost)
