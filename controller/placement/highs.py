"""Linear and integer programs, built from arrays and solved by HiGHS on one thread."""

import math
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.placement.search import Search

# HiGHS's tolerances are absolute, so objectives are scaled to about this, whatever their unit.
_OBJECTIVE_SIZE = 1e4


@dataclass(frozen=True)
class Solution:
    values: NDArray[np.float64] | None
    """None if time ran out before there was any."""
    lower_bound: float


class Program:
    """Minimises a linear cost over variables of zero or more."""

    def __init__(self, typical_cost: float) -> None:
        self.scale = _OBJECTIVE_SIZE / typical_cost if typical_cost else 1.0
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._binary = np.zeros(0, dtype=np.int32)
        self._set(output_flag=False, threads=1, mip_abs_gap=0.0, mip_feasibility_tolerance=1e-9)

    @property
    def size(self) -> int:
        return int(self._highs.getNumCol())

    def skip_heuristics(self) -> None:
        """For a small program solved many times, where they take two thirds of the time."""
        for name in ("rins", "rens", "feasibility_jump", "root_reduced_cost"):
            self._set(**{f"mip_heuristic_run_{name}": False})

    def variables(
        self, cost: ArrayLike, *, upper: ArrayLike = 1.0, binary: bool = False
    ) -> NDArray[np.int32]:
        """Adds a variable for each cost, and returns their indexes in the same shape."""
        costs = np.asarray(cost, dtype=float)
        added = np.arange(self.size, self.size + costs.size, dtype=np.int32)
        uppers = np.broadcast_to(upper, costs.shape).astype(float).ravel()
        self._highs.addVars(costs.size, np.zeros(costs.size), uppers)
        self._highs.changeColsCost(costs.size, added, costs.ravel() * self.scale)
        if binary:
            self._binary = np.concatenate([self._binary, added])
        return added.reshape(costs.shape)

    def constrain(
        self,
        variables: ArrayLike,
        weights: ArrayLike = 1.0,
        *,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
    ) -> None:
        """Bounds each weighted sum along the last axis. The other axes count constraints."""
        columns, values = np.broadcast_arrays(variables, weights)
        shape, used = columns.shape[:-1], values != 0
        lengths = np.ravel(used.sum(axis=-1))
        status = self._highs.addRows(
            len(lengths),
            np.broadcast_to(lower, shape).astype(float).ravel(),
            np.broadcast_to(upper, shape).astype(float).ravel(),
            int(lengths.sum()),
            (np.cumsum(lengths) - lengths).astype(np.int32),
            columns[used].astype(np.int32),
            values[used].astype(float),
        )
        if status == highspy.HighsStatus.kError:
            raise OverflowError("the numbers differ too much in size for the solver")

    def at_most(self, smaller: ArrayLike, larger: ArrayLike) -> None:
        """Keeps each variable of `smaller` at or below its partner in `larger`."""
        self.constrain(np.stack(np.broadcast_arrays(smaller, larger), axis=-1), (1, -1), upper=0)

    def relax(self, search: Search) -> Solution:
        """Solves with every variable continuous."""
        self._make_binaries(highspy.HighsVarType.kContinuous)
        self._run(search, self._highs.cbSimplexInterrupt)
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return Solution(None, 0.0)
        return Solution(self._values(), self._highs.getObjectiveValue() / self.scale)

    def solve(
        self, search: Search, start: NDArray[np.float64] | None = None, *, quiet: bool = False
    ) -> Solution:
        """Solves with the binary variables whole, beginning from the feasible values `start`.

        Bounds go to `search` as they are found; so do costs, unless `quiet`.
        """
        self._make_binaries(highspy.HighsVarType.kInteger)
        self._set(mip_rel_gap=search.wanted_gap / 2)
        if start is not None:
            self._highs.setSolution(self.size, np.arange(self.size, dtype=np.int32), start)

        def report(event: Any) -> None:
            found = event.data_out
            cost = math.inf if quiet else found.mip_primal_bound / self.scale
            search.note(cost, found.mip_dual_bound / self.scale)

        self._highs.cbMipInterrupt.subscribe(report)
        self._run(search, self._highs.cbMipInterrupt)
        info = self._highs.getInfo()
        feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        bound = info.mip_dual_bound / self.scale if feasible else 0.0
        return Solution(self._values() if feasible else None, max(0.0, bound))

    def _run(self, search: Search, hook: Any) -> None:
        self._set(time_limit=search.time_left)
        hook.subscribe(lambda event: event.interrupt(search.interrupted))
        # HiGHS refuses to run if another user in this process began with more threads.
        self._highs.resetGlobalScheduler(True)
        self._highs.run()
        hook.clear()

    def _values(self) -> NDArray[np.float64]:
        return np.array(self._highs.getSolution().col_value)

    def _make_binaries(self, kind: highspy.HighsVarType) -> None:
        kinds = np.full(len(self._binary), int(kind), dtype=np.uint8)
        self._highs.changeColsIntegrality(len(self._binary), self._binary, kinds)

    def _set(self, **options: float) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
