"""Benders' subproblem and its dual (Bektas et al., section 6), solved by sorting.

With sites and stock fixed, each client is a problem of its own: to spread one unit over the
sites. The marginal cost at a site starts at that of delivery, and steps up by an object's miss
cost as the client's share passes the fraction of that object which the site holds.
"""

from dataclasses import dataclass

import numpy as np

from controller.placement.design.instance import Floats, Instance


@dataclass(frozen=True, eq=False)
class Cut:
    """Whatever is open and held, transfers cost at least `at(is_open, holds)`: inequality (18)."""

    constant: float
    per_site: Floats
    per_copy: Floats

    def at(self, is_open: Floats, holds: Floats) -> float:
        return float(self.constant - self.per_site @ is_open - (self.per_copy * holds).sum())


def cut_at(instance: Instance, is_open: Floats, holds: Floats) -> Cut:
    """The cut that is exact at this point, which may be fractional."""
    order = np.argsort(holds, axis=1, kind="stable")
    held = np.take_along_axis(holds, order, axis=1)
    miss = instance.volume[:, order] * instance.origin_cost[:, None]
    slopes = np.cumsum(np.dstack([instance.delivery, miss]), axis=2)
    widths = np.diff(np.minimum(held, is_open[:, None]), prepend=0, append=is_open[:, None])
    price = _marginal_cost(slopes, widths)[:, None, None]  # The paper's u.

    # What a client would gain at a site is charged to the objects it lacks there (n), and the
    # remainder to the site's being shut (w).
    gain = np.maximum(price - slopes[:, :, :-1], 0)
    to_copies = np.minimum(gain, miss) * (held <= is_open[:, None])
    to_sites = np.maximum(price[:, :, 0] - instance.delivery - to_copies.sum(axis=2), 0)
    per_copy = np.empty(holds.shape)
    np.put_along_axis(per_copy, order, to_copies.sum(axis=0), axis=1)
    return Cut(float(price.sum()), to_sites.sum(axis=0), per_copy)


def _marginal_cost(slopes: Floats, widths: Floats) -> Floats:
    """For each client, the slope of the last stretch that it needs, taking the cheapest first."""
    slopes = slopes.reshape(len(slopes), -1)
    order = np.argsort(slopes, axis=1)
    ranked = np.take_along_axis(slopes, order, axis=1)
    reached = np.cumsum(widths.ravel()[order] * np.isfinite(ranked), axis=1)
    last = np.argmax(reached >= np.minimum(1, reached[:, -1:]) - 1e-9, axis=1)
    return np.take_along_axis(ranked, last[:, None], axis=1).ravel()
