"""Runs one placement algorithm for `plan place`, and gathers its figures."""

import math
from dataclasses import replace
from enum import StrEnum
from typing import Any

import numpy as np

from controller.placement.bound import upper_bound
from controller.placement.boundary import find_boundary
from controller.placement.cost_optimum import cost_optimum
from controller.placement.costs import LinkCosts
from controller.placement.exact import exact
from controller.placement.hierarchical_greedy import hierarchical_greedy
from controller.placement.instance import Holdings, Instance
from controller.placement.lending import lend
from controller.placement.local_greedy_gen import local_greedy_gen, total_saving
from controller.placement.pa import approximation_ratio, pa
from controller.planner import ALGORITHMS
from coopcache.errors import BadInput
from testbed.plan import solving
from testbed.plan.place_problem import Problem

_MOST_GEN_WORK = 2 * 10**8


class Algorithm(StrEnum):
    PA = "pa"
    LOCAL_GREEDY = "local-greedy"
    LOCAL_GREEDY_GEN = "local-greedy-gen"
    HIERARCHICAL_GREEDY = "hierarchical-greedy"
    EXACT = "exact"


def solve(
    problem: Problem, algorithm: Algorithm, costs: LinkCosts, time_limit: float, gap: float
) -> tuple[Holdings, dict[str, Any]]:
    instance = problem.instance
    total = float(instance.bandwidth.sum())
    isolated = replace(instance, down=np.zeros(instance.nodes))
    extra: dict[str, Any] = {}
    if algorithm is Algorithm.EXACT:
        first = pa(instance)
        with solving.watched_search(time_limit, gap) as search:
            answer = exact(instance, search, first)
        held, lent, bound = answer.held, answer.lent, answer.upper_bound
        if answer.hits < (fallback := lend(instance, first)).hits:
            held, lent = first, fallback.granted
        extra["status"] = solving.outcome(search)["status"]
        if extra["status"] != "optimal":
            bound = min(bound, upper_bound(instance))
    else:
        if algorithm is Algorithm.LOCAL_GREEDY_GEN:
            held, extra = _by_costs(instance, costs)
        else:
            held = ALGORITHMS[algorithm](instance, None)
        borrows = algorithm is not Algorithm.HIERARCHICAL_GREEDY
        lent, bound = lend(instance if borrows else isolated, held).granted, upper_bound(instance)
    if algorithm is Algorithm.PA and _has_equal_leaves(instance):
        extra = _theorem_2(instance)

    unaided = lend(isolated, held)
    ratio = min((unaided.hits + float(lent.sum())) / total, 1.0)
    # The bound is computed in floating point, and can fall a hair short of a perfect answer.
    bound = min(max(bound / total, ratio), 1.0)
    copies = instance.copies(held)
    nodes = [
        {
            "name": name,
            "chunks": len(held[node]),
            "sole_copies": int(np.count_nonzero(copies[held[node]] == 1)),
            "bytes": int(instance.sizes[held[node]].sum()),
            "capacity": int(instance.capacity[node]),
            "lent": float(lent[node].sum()),
            "iccb_up": float(instance.up[node]),
            "borrowed": float(lent[:, node].sum()),
            "iccb_down": float(instance.down[node]),
        }
        for node, name in enumerate(problem.names)
    ]
    return held, {
        "algorithm": algorithm,
        "byte_hit_ratio": ratio,
        "upper_bound": bound,
        "without_sharing": lend(isolated, hierarchical_greedy(isolated)).hit_ratio,
        "local": unaided.local / total,
        "parent": unaided.from_parents / total,
        "peer": float(lent.sum()) / total,
        "replicated": int(np.count_nonzero(copies > 1)),
        "sole_copies": int(np.count_nonzero(copies == 1)),
        **extra,
        "nodes": nodes,
    }


def _has_equal_leaves(instance: Instance) -> bool:
    """Whether this is the papers' symmetric case, with at most one parent."""
    leaves = [node for node, below in enumerate(instance.subtrees) if len(below) == 1]
    traits = (instance.weights, instance.capacity, instance.up, instance.down, instance.parents)
    return (
        instance.nodes - len(leaves) <= 1
        and not any(len(taste.items) for taste in instance.tastes)
        and all(np.ptp(trait[leaves]) == 0 for trait in traits)
    )


def _theorem_2(instance: Instance) -> dict[str, Any]:
    if not instance.sharers.all() or instance.nodes < 2:
        return {}
    size, nodes = int(instance.sizes[0]), instance.nodes
    slots = int(instance.capacity[0]) // size
    shared = int(find_boundary(instance).shared_room[0]) // size
    ratio = math.inf
    if shared and slots + (nodes - 1) * shared <= len(instance.ranking):
        hottest = instance.bandwidth[instance.ranking[slots - shared]] / nodes
        iccb = min(instance.up[0], instance.down[0])
        ratio = approximation_ratio(nodes, slots, shared, int(iccb / (nodes - 1) / hottest))
    return {"shared_slots": shared, "approximation_ratio": ratio if ratio < math.inf else None}


def _by_costs(instance: Instance, costs: LinkCosts) -> tuple[Holdings, dict[str, Any]]:
    if instance.nodes**2 * instance.items > _MOST_GEN_WORK:
        raise BadInput("--algorithm: local-greedy-gen is too slow at this size; use local-greedy")
    savings = costs.saving_matrix(instance)
    held = local_greedy_gen(instance, savings)
    uncached = costs.miss * float(instance.bandwidth.sum()) or 1.0
    extra = {"cost_saving": total_saving(instance, savings, held) / uncached}
    if _has_equal_leaves(instance):
        leaves, slots = instance.weights > 0, instance.capacity // instance.sizes[0]
        best = cost_optimum(
            instance.common * instance.sizes,
            int(leaves.sum()),
            float(slots[leaves][0]),
            costs,
            float(slots[~leaves].sum()),
        )
        extra["cost_saving_bound"] = best.saving / uncached
    return held, extra
