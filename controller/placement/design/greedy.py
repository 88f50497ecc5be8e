"""The greedy heuristic GH (Bektas et al., section 7)."""

from collections.abc import Iterator

import numpy as np

from controller.placement.design.instance import Design, Indexes, Instance
from controller.placement.search import Search


def greedy(instance: Instance, search: Search | None = None) -> Design:
    """The best of GH under both of the paper's orders: cheapest site first, and largest first."""
    orders = (np.argsort(key, kind="stable") for key in (instance.fixed_cost, -instance.capacity))
    designs = (design for order in orders for design in _open_in_turn(instance, order))
    best = min(designs, key=lambda design: design.cost)
    if search:
        search.note(best.cost, instance.simple_bound())
    return best


def _open_in_turn(instance: Instance, order: Indexes) -> Iterator[Design]:
    for count in range(1, len(order) + 1):
        sites = order[:count]
        if instance.linked[:, sites].any(axis=1).all():
            nearest = sites[np.argmin(instance.link_cost[:, sites], axis=1)]
            saving = instance.traffic(nearest) * instance.origin_cost[:, None]
            yield instance.design(nearest, instance.filled(saving))
