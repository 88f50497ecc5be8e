"""Inter-level greedy placement (Borst, Gupta and Walid, Section V), on a tree of any depth."""

import numpy as np

from controller.placement.instance import Floats, Holdings, Instance, Ints, among, best_fit, union
from controller.placement.start import Start


def hierarchical_greedy(instance: Instance, start: Start | None = None) -> Holdings:
    """Each cache keeps what is most popular among the requests that reach it."""
    start = start or Start.of(instance)
    return fill_upward(instance, start, start.pinned, instance.capacity)


def fill_upward(instance: Instance, start: Start, held: Holdings, limits: Ints) -> Holdings:
    """Adds to `held`, children before parents, until each node has `limits` bytes."""
    held = list(held)
    smallest = instance.sizes.min(initial=2**62)
    for node in instance.bottom_up:
        room = limits[node] - instance.sizes[held[node]].sum()
        if room < smallest:
            continue
        if len(instance.subtrees[node]) == 1:
            items = union(instance.favourites(node, limits[node]), start.previous[node])
            if len(held[node]):
                items = items[~among(items, held[node])]
            rates = instance.demand(node, items)
        else:
            rates = passing(instance, held, node)
            items = np.flatnonzero(rates)
            rates = rates[items]
        chosen = best_fit(items, rates * start.favour(items, node), instance.sizes, room)
        held[node] = np.concatenate([held[node], chosen])
    return held


def passing(instance: Instance, held: Holdings, top: int | None = None) -> Floats:
    """The rates of the requests that no cache answers up to `top`, or on the way to the origin."""
    nodes = range(instance.nodes) if top is None else instance.subtrees[top]
    asked = instance.demand_of(nodes)
    left = asked.copy()
    for node in nodes:
        chain = instance.chains[node]
        stops = chain if top is None else chain[: chain.index(top) + 1]
        answered = union(*(held[stop] for stop in stops))
        left[answered] -= instance.demand(node, answered)
    return np.where(left > 1e-9 * asked, left, 0)


def guaranteed_share(leaves: int, origin_cost: float, parent_cost: float) -> float:
    """Theorem 5.1: the least share of the optimal saving. It is never below M / (2M - 1)."""
    links = (leaves - 1) * parent_cost
    return (links + leaves * origin_cost) / (links + (2 * leaves - 1) * origin_cost)
