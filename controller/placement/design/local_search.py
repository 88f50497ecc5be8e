"""A good first answer for the exact methods, and the only one for instances beyond them."""

import numpy as np

from controller.placement.design.instance import Design, Flags, Instance, cheaper
from controller.placement.search import Search


def improve(instance: Instance, best: Design, search: Search) -> Design:
    """Opens or shuts one site at a time, for as long as that lowers the cost."""
    sites = np.arange(len(instance.capacity))
    best = _settle(instance, best)
    improved = True
    while improved:
        improved = False
        for site in sites:
            search.note(best.cost)
            if search.is_over:
                return best
            is_open = np.isin(sites, best.open) ^ (sites == site)
            if instance.linked[:, is_open].any(axis=1).all():
                tried = _settle(instance, _with_open(instance, best, is_open))
                if tried.cost < best.cost:
                    best, improved = tried, True
    search.note(best.cost)
    return best


def _with_open(instance: Instance, design: Design, is_open: Flags) -> Design:
    """Sends clients to their nearest open site, since a new site has no stock to draw them."""
    nearest = np.argmin(np.where(is_open, instance.link_cost, np.inf), axis=1)
    return instance.design(nearest, design.holds)


def _settle(instance: Instance, design: Design) -> Design:
    """Restocks the sites and moves the clients, in turn, until neither helps."""
    sizes = np.where(instance.size > 0, instance.size, np.inf)
    while True:
        traffic = instance.traffic(design.site_of) * instance.worth_holding
        is_open = np.isin(np.arange(len(traffic)), design.open)
        # Either order of filling can be the better one: by saving, or by saving for its size.
        stocks = (instance.filled(traffic), instance.filled(traffic / sizes))
        tried = cheaper(*(instance.served_cheapest(is_open, holds) for holds in stocks))
        if tried.cost >= design.cost:
            return design
        design = tried
