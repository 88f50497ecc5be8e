"""Algorithm PA (Devi, Chetlur and Kalyanaraman): replicate the top items, share the next ones."""

import math

import numpy as np

from controller.placement.boundary import find_boundary
from controller.placement.hierarchical_greedy import fill_upward, passing
from controller.placement.instance import Holdings, Instance, best_fit, union
from controller.placement.partition import partition
from controller.placement.start import Start


def pa(instance: Instance, start: Start | None = None) -> Holdings:
    """Leaves keep their top K - L items, parents the next K', and one leaf each the next N * L."""
    start = start or Start.of(instance)
    shared_room = find_boundary(instance, instance.rooms(start.pinned)).shared_room
    held = fill_upward(instance, start, start.pinned, instance.capacity - shared_room)

    room = instance.rooms(held) * (shared_room > 0)
    unserved = passing(instance, held)
    replicating = instance.capacity - shared_room
    least = replicating[shared_room > 0].min(initial=2**60)
    for node in np.flatnonzero(instance.sharers):
        # What only a larger cache replicates may be shared too, or one uplink would lend it all.
        unserved[(held if replicating[node] <= 1.1 * least else start.pinned)[node]] = 0
    items = instance.ranking[instance.sizes[instance.ranking] <= room.max(initial=0)]
    shared = best_fit(items, unserved[items] * start.favour(items), instance.sizes, room.sum())

    dealt = partition(instance, start, shared, room)
    held = [union(*parts) for parts in zip(held, dealt, strict=True)]
    return fill_upward(instance, start, held, instance.capacity)


def approximation_ratio(nodes: int, slots: int, shared_slots: int, fitting: int) -> float:
    """Theorem 2: the optimal gain over PA's gain, at most, under Zipf-like demand.

    The arguments are N, K, L and R, the number of the hottest shared item that one uplink could
    lend to all. The result is infinite where the theorem says nothing.
    """
    if shared_slots < 1:
        return math.inf
    brought_in = math.log((slots + (nodes - 1) * shared_slots) / (slots + 1))
    given_up = math.log((slots + 1) / max(slots - shared_slots, 1))
    assured = fitting * brought_in - given_up
    if assured <= 0:
        return math.inf
    return (shared_slots + 1) / shared_slots * (fitting + 1) * brought_in / assured
