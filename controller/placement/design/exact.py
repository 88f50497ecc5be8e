"""The strongest exact method that suits an instance's size."""

from controller.placement.design.greedy import greedy
from controller.placement.design.instance import Design, Flags, Instance
from controller.placement.design.lagrangian import branch_and_bound
from controller.placement.design.linearised import TooLarge, milp
from controller.placement.design.local_search import improve
from controller.placement.design.stockings import full_stockings
from controller.placement.search import Search

_MOST_CELLS = 30_000_000  # Of stockings by clients: 240 MB.


def exact(instance: Instance, search: Search | None = None) -> Design:
    """Searches whole stockings if they can be listed, and else solves the tightened model.

    An instance too large for both gets the local search's answer, and `search` shows the gap.
    """
    search = search or Search()
    start = improve(instance, greedy(instance, search), search)
    if search.is_over:
        return start
    if stockings := _all_stockings(instance):
        return branch_and_bound(instance, stockings, start, search)
    try:
        return milp(instance, search, tightened=True, start=start)
    except TooLarge:
        return start


def _all_stockings(instance: Instance) -> list[Flags] | None:
    allowance = _MOST_CELLS // max(*instance.demand.shape, 100)
    listed = []
    for site in range(len(instance.capacity)):
        if (stockings := full_stockings(instance, site, allowance)) is None:
            return None
        listed.append(stockings)
        allowance -= len(stockings)
    return listed
