"""Local-Greedy-Gen (Borst, Gupta and Walid, Section IV-B): any demands, sizes and costs."""

import numpy as np

from controller.placement.instance import NOTHING, Floats, Holdings, Instance, Ints, best_fit


def local_greedy_gen(instance: Instance, savings: Floats, held: Holdings | None = None) -> Holdings:
    """Lets nodes replace items for as long as that raises the global saving. ICCB plays no part.

    `savings[asker, holder]` is the saving on a byte. With items of one size the result has at
    least half the optimal saving (Theorem 4.2).
    """
    held = list(held or instance.empty())
    traffic = instance.matrix() * instance.sizes
    improved = True
    while improved:
        improved = False
        for node in instance.bottom_up:
            others = _best_savings(instance, savings, [*held[:node], NOTHING, *held[node + 1 :]])
            utility = (traffic * np.maximum(savings[:, node, None] - others, 0)).sum(axis=0)
            chosen = _refill(instance, utility, int(instance.capacity[node]))
            if utility[chosen].sum() > utility[held[node]].sum() * (1 + 1e-12):
                held[node], improved = chosen, True
    return held


def total_saving(instance: Instance, savings: Floats, held: Holdings) -> float:
    best = _best_savings(instance, savings, held)
    return float((instance.matrix() * best).sum(axis=0) @ instance.sizes)


def _best_savings(instance: Instance, savings: Floats, held: Holdings) -> Floats:
    best = np.zeros((instance.nodes, instance.items))
    for holder, items in enumerate(held):
        best[:, items] = np.maximum(best[:, items], savings[:, holder, None])
    return best


def _refill(instance: Instance, utility: Floats, room: int) -> Ints:
    """By utility per byte, unless one large item is worth more than all that would displace it."""
    items = np.flatnonzero(instance.sizes <= room)
    dense = best_fit(items, utility[items] / instance.sizes[items], instance.sizes, room)
    largest = items[np.argsort(-utility[items])[:1]]
    return largest if utility[largest].sum() > utility[dense].sum() else dense
