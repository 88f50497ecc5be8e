"""The linearised model M(SCDNP) (Bektas et al., section 4), as printed and tightened."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.placement.design.greedy import greedy
from controller.placement.design.instance import Design, Floats, Instance, cheaper
from controller.placement.highs import Program
from controller.placement.search import Search

MOST_TRIPLES = 250_000
"""Of client, site and object. HiGHS needs about a gigabyte for this many."""


class TooLarge(ValueError):
    """The method would need more memory than is reasonable."""


def milp(
    instance: Instance,
    search: Search | None = None,
    *,
    tightened: bool = False,
    start: Design | None = None,
) -> Design:
    """Branch and cut by HiGHS, from `start` or else GH's answer."""
    search = search or Search()
    best = start or greedy(instance, search)
    if search.is_over:
        return best
    model = _Model(instance, best.cost, tightened)
    solution = model.program.solve(search, model.values_of(best))
    if solution.values is not None:
        best = cheaper(best, model.stock.design(solution.values))
    search.cost = best.cost  # The solver's own figure is only as exact as its tolerances.
    search.note(best.cost, solution.lower_bound)
    return best


def lp_bound(instance: Instance, search: Search | None = None, *, tightened: bool = False) -> float:
    """The value of the model's linear relaxation (v_LP). It is 0 if the time runs out first."""
    model = _Model(instance, greedy(instance).cost, tightened)
    return model.program.relax(search or Search()).lower_bound


@dataclass(frozen=True, eq=False)
class Stock:
    """The variables for open sites (y) and their objects (z), under constraint (4)."""

    instance: Instance
    is_open: NDArray[np.int32]
    holds: NDArray[np.int32]

    @classmethod
    def add_to(cls, program: Program, instance: Instance) -> "Stock":
        worth = instance.worth_holding
        is_open = program.variables(instance.fixed_cost, binary=True)
        holds = program.variables(np.zeros(worth.shape), upper=worth, binary=True)
        program.constrain(np.c_[holds, is_open], _capacity_rows(instance), upper=0)
        return cls(instance, is_open, holds)

    def design(self, values: Floats) -> Design:
        return self.instance.rounded(values[self.is_open], values[self.holds])

    def set(self, values: Floats, design: Design) -> None:
        values[self.is_open[design.open]] = 1
        values[self.holds] = design.holds & self.instance.worth_holding


def _capacity_rows(instance: Instance) -> Floats:
    """For each site, the share of its room that each object takes, and then -1."""
    room = np.where(instance.room > 0, instance.room, 1.0)[:, None]
    shares = np.where(instance.worth_holding, instance.size, 0.0) / room
    return np.hstack([shares, -np.ones_like(room)])


class _Model:
    def __init__(self, instance: Instance, typical_cost: float, tightened: bool) -> None:
        triples = instance.link_cost.size * len(instance.size)
        if triples > MOST_TRIPLES:
            raise TooLarge(
                f"clients x sites x objects is {triples:,}, and the linearised model takes "
                f"{MOST_TRIPLES:,}"
            )
        self.program = program = Program(typical_cost)
        self.stock = stock = Stock.add_to(program, instance)
        miss = instance.volume[:, None, :] * instance.origin_cost[:, None]
        all_missed = np.where(instance.linked, instance.delivery + miss.sum(axis=2), 0.0)
        self._serves = serves = program.variables(all_missed, upper=instance.linked, binary=True)
        self._hits = hits = program.variables(-miss)  # The paper's phi.
        program.constrain(serves, lower=1, upper=1)
        program.at_most(serves, stock.is_open)
        program.at_most(hits, serves[:, :, None])
        program.at_most(hits, stock.holds)
        if tightened:
            self._tighten(_capacity_rows(instance))

    def _tighten(self, rows: Floats) -> None:
        """Multiplies each capacity constraint by x and by y - x (Adams and Sherali).

        Without this, a client spread over three sites that each hold a third of everything
        never misses.
        """
        served = np.dstack([self._hits, self._serves])
        stocked = np.broadcast_to(np.c_[self.stock.holds, self.stock.is_open], served.shape)
        self.program.constrain(served, rows, upper=0)
        self.program.constrain(np.dstack([stocked, served]), np.c_[rows, -rows], upper=0)

    def values_of(self, design: Design) -> Floats:
        values = np.zeros(self.program.size)
        self.stock.set(values, design)
        values[self._serves[np.arange(len(design.site_of)), design.site_of]] = 1
        values[self._hits] = values[self._serves][:, :, None] * values[self.stock.holds]
        return values
