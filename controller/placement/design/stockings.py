"""Every way to stock a site so that nothing more fits. Some optimum uses only these."""

import numpy as np

from controller.placement.design.instance import Flags, Instance

_MOST_OBJECTS = 63  # A stocking is built as the bits of one integer.


def full_stockings(instance: Instance, site: int, limit: int) -> Flags | None:
    """[stocking, object], or None if there are more than about `limit`."""
    items = np.flatnonzero(instance.worth_holding[site])
    if instance.size[items].sum() <= instance.room[site]:
        return instance.worth_holding[[site]]
    if len(items) > _MOST_OBJECTS:
        return None
    items = items[np.argsort(-instance.size[items], kind="stable")]
    sizes = instance.size[items]
    bits, left = np.zeros(1, dtype=np.int64), instance.room[[site]]
    smallest_passed = np.array([np.inf])
    for position, size in enumerate(sizes):
        takes = left >= size
        bits = np.r_[bits[takes] | 1 << position, bits]
        smallest_passed = np.r_[smallest_passed[takes], np.full(len(left), size)]
        left = np.r_[left[takes] - size, left]
        can_end_full = left - sizes[position + 1 :].sum() < smallest_passed
        bits, left = bits[can_end_full], left[can_end_full]
        smallest_passed = smallest_passed[can_end_full]
        if len(bits) > limit:
            return None
    stockings = np.zeros((len(bits), len(instance.size)), dtype=bool)
    for position, item in enumerate(items):
        stockings[:, item] = bits >> position & 1
    return stockings
