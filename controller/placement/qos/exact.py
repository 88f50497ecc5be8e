"""The replica-aware integer program and its LP bound (Tang and Xu, section IV-C)."""

import numpy as np
from numpy.typing import NDArray

from controller.placement.highs import Program
from controller.placement.qos.greedy import better_greedy
from controller.placement.qos.problem import AwareProblem, Placement
from controller.placement.search import Search


def integer_program(problem: AwareProblem, search: Search | None = None) -> Placement:
    """The optimum, or the best found in the time. `search` is left holding the lower bound."""
    search = search or Search()
    best = better_greedy(problem)
    search.note(best.cost)
    if search.is_over:
        return best
    program, holds, carries = _build(problem, best.cost)
    start = np.zeros(program.size)
    start[holds] = np.isin(problem.candidates, best.replicas)
    start[carries] = problem.costs.tree.carriers(best.replicas)
    solution = program.solve(search, start)
    if solution.values is not None:
        found = problem.placement(_without_spares(problem, solution.values[holds] > 0.5))
        best = min(best, found, key=lambda placement: placement.cost)
    search.note(best.cost, solution.lower_bound)
    return best


def lp_bound(problem: AwareProblem, search: Search | None = None) -> float:
    """The paper's super-optimal bound. It is 0 if the time runs out first."""
    if not len(problem.serves):
        return 0.0
    program, _, _ = _build(problem, better_greedy(problem).cost)
    return program.relax(search or Search()).lower_bound


def _build(
    problem: AwareProblem, typical_cost: float
) -> tuple[Program, NDArray[np.int32], NDArray[np.int32]]:
    """The program, with its variables for replicas (x) and for links that carry updates (y)."""
    costs, parent = problem.costs, problem.costs.tree.parent
    program = Program(typical_cost)
    holds = program.variables(costs.per_replica[problem.candidates], binary=True)
    carries = program.variables(costs.per_link)  # Whole at the optimum once `holds` is.
    program.constrain(holds, problem.serves, lower=1)
    program.at_most(holds, carries[problem.candidates])
    relayed = (parent >= 0) & (parent != costs.tree.origin)
    program.at_most(carries[relayed], carries[parent[relayed]])
    return program, holds, carries


def _without_spares(problem: AwareProblem, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Drops replicas that nobody needs, which the solver may keep where they cost nothing."""
    copies = np.count_nonzero(problem.serves[:, chosen], axis=1)
    for candidate in np.flatnonzero(chosen):
        served = problem.serves[:, candidate]
        if (copies[served] > 1).all():
            chosen[candidate] = False
            copies -= served
    return chosen
