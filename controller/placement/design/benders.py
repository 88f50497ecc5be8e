"""Benders' decomposition and its two-stage variant MB1 (Bektas et al., sections 6 and 6.1)."""

import math
from dataclasses import dataclass

import numpy as np

from controller.placement.design.greedy import greedy
from controller.placement.design.instance import Design, Floats, Instance, cheaper
from controller.placement.design.linearised import Stock, TooLarge
from controller.placement.design.subproblem import cut_at
from controller.placement.highs import Program
from controller.placement.search import Search, relative_gap

_SWITCH_GAP = 0.05
_MOST_TRIPLES = 10_000_000


@dataclass
class Rounds:
    """Counts the master problems solved, and limits the integer ones."""

    most_integer: float = math.inf
    relaxed: int = 0
    integer: int = 0


def benders(
    instance: Instance, search: Search | None = None, rounds: Rounds | None = None
) -> Design:
    """One cut a round, from GH's answer, until the bounds meet."""
    return _Master(instance, search or Search(), rounds or Rounds()).solve()


def mb1(instance: Instance, search: Search | None = None, rounds: Rounds | None = None) -> Design:
    """Gathers cuts from the master's linear relaxation until its gap is 5%, then as `benders`."""
    master = _Master(instance, search or Search(), rounds or Rounds())
    master.solve_relaxed()
    return master.solve()


class _Master:
    def __init__(self, instance: Instance, search: Search, rounds: Rounds) -> None:
        if (triples := instance.link_cost.size * len(instance.size)) > _MOST_TRIPLES:
            raise TooLarge(
                f"clients x sites x objects is {triples:,}, and Benders' decomposition takes "
                f"{_MOST_TRIPLES:,}"
            )
        self._instance, self._search, self._rounds = instance, search, rounds
        self._best = greedy(instance, search)
        self._unit = self._best.cost / 1000 or 1.0  # Keeps the cuts' weights near 1.
        self._program = program = Program(self._best.cost)
        program.skip_heuristics()
        self._stock = Stock.add_to(program, instance)
        self._transfer = program.variables([self._unit], upper=math.inf)
        # The paper's master may shut every site, and then the subproblem has no solution.
        program.constrain(self._stock.is_open, np.unique(instance.linked, axis=0), lower=1)
        self._add_cut(self._values_of(self._best))

    def solve_relaxed(self) -> None:
        upper = self._best.cost
        while not self._search.is_over:
            solution = self._program.relax(self._search)
            if solution.values is None:
                return
            self._rounds.relaxed += 1
            self._search.note(lower_bound=solution.lower_bound)
            upper = min(upper, self._add_cut(solution.values))
            if relative_gap(upper, solution.lower_bound) < _SWITCH_GAP:
                return

    def solve(self) -> Design:
        seen = set()
        while not self._search.is_over and self._rounds.integer < self._rounds.most_integer:
            solution = self._program.solve(self._search, self._values_of(self._best), quiet=True)
            if solution.values is None:
                break
            self._rounds.integer += 1
            self._best = cheaper(self._best, self._stock.design(solution.values))
            self._search.note(self._best.cost, solution.lower_bound)
            whole = np.rint(solution.values)
            # A repeat gives no new cut: what gap remains is the solver's tolerance.
            if (choice := (whole[:-1] > 0).tobytes()) in seen:
                break
            seen.add(choice)
            self._add_cut(whole)
        return self._best

    def _add_cut(self, values: Floats) -> float:
        """Adds the cut at this point of the master, and returns the point's true cost."""
        point = values.clip(0, 1)
        is_open, holds = point[self._stock.is_open], point[self._stock.holds]
        cut = cut_at(self._instance, is_open, holds)
        self._program.constrain(
            np.r_[self._transfer, self._stock.is_open, self._stock.holds.ravel()],
            np.r_[self._unit, cut.per_site, cut.per_copy.ravel()] / self._unit,
            lower=cut.constant / self._unit,
        )
        return float(self._instance.fixed_cost @ is_open) + cut.at(is_open, holds)

    def _values_of(self, design: Design) -> Floats:
        values = np.zeros(self._program.size)
        self._stock.set(values, design)
        values[self._transfer] = (design.delivery_cost + design.miss_cost) / self._unit
        return values
