"""Optimal placements for replica-blind service (Tang and Xu, section V).

A request climbs the tree and is served by the first copy on its way to the origin.
"""

from bisect import bisect_left

import numpy as np

from controller.placement.qos.problem import ROUNDING, Costs, Floats, Placement, Tree


def min_update_cost(tree: Tree, bounds: Floats, update_rate: float = 1.0) -> Placement:
    """Theorem 4, in linear time: a replica wherever the parent is too far for someone below."""
    needed = _over_subtrees(tree, _least_depth(tree, bounds))
    replicas = [v for v in tree.top_down[1:] if tree.depth[tree.parent[v]] < needed[v]]
    return Costs(tree, np.zeros(len(bounds)), 0.0, update_rate).placement(replicas)


def min_storage_cost(tree: Tree, bounds: Floats, storage: Floats) -> Placement:
    """The dynamic program of section V-A, which is that of V-C with updates free."""
    return min_combined_cost(Costs(tree, storage, alpha=1.0), bounds)


def min_combined_cost(costs: Costs, bounds: Floats) -> Placement:
    """The dynamic program of section V-C, in time nodes * height.

    A node's table has the least cost of its subtree for each level at which the nearest copy
    above may be. A nearer copy is never worse, so one threshold records all its decisions.
    """
    tree = costs.tree
    order = _largest_child_last(tree)
    level, own_reach = _levels(tree, bounds, order)
    subtree_reach = _over_subtrees(tree, own_reach)
    replicate_below = [0] * len(order)
    children_sum: dict[int, Floats] = {}
    for node in reversed(order[1:]):
        below = children_sum.pop(node) if node in children_sum else np.zeros(level[node] + 1)
        with_replica, table = costs.per_replica[node] + below[-1], below[:-1]
        threshold = max(int(own_reach[node]), int(np.count_nonzero(table > with_replica)))
        table[:threshold] = with_replica
        # The link above carries updates unless the copy above serves the whole subtree.
        table[: int(subtree_reach[node])] += costs.per_link[node]
        replicate_below[node] = threshold
        parent = int(tree.parent[node])
        children_sum[parent] = table + children_sum.get(parent, 0.0)

    nearest_copy = [0] * len(order)
    for node in order[1:]:
        above = nearest_copy[tree.parent[node]]
        nearest_copy[node] = level[node] if above < replicate_below[node] else above
    return costs.placement(node for node in order[1:] if nearest_copy[node] == level[node])


def _least_depth(tree: Tree, bounds: Floats) -> Floats:
    """How far from the origin an ancestor must be to meet each node's bound."""
    return tree.depth - bounds * ROUNDING


def _over_subtrees(tree: Tree, values: Floats) -> Floats:
    """The largest value in each node's subtree."""
    largest = values.copy()
    for node in reversed(tree.top_down[1:]):
        largest[tree.parent[node]] = max(largest[tree.parent[node]], largest[node])
    return largest


def _largest_child_last(tree: Tree) -> list[int]:
    """A depth-first order. Walked backwards, it leaves at most log2(nodes) tables unfinished."""
    size = [1] * len(tree.parent)
    children: list[list[int]] = [[] for _ in size]
    for node in reversed(tree.top_down[1:]):
        size[tree.parent[node]] += size[node]
        children[tree.parent[node]].append(node)
    order, waiting = [], [tree.origin]
    while waiting:
        order.append(waiting.pop())
        waiting.extend(sorted(children[order[-1]], key=size.__getitem__, reverse=True))
    return order


def _levels(tree: Tree, bounds: Floats, depth_first: list[int]) -> tuple[list[int], Floats]:
    """Each node's hops from the origin, and those of the highest ancestor within its bound."""
    least_depth = _least_depth(tree, bounds)
    level, reach = [0] * len(bounds), np.zeros(len(bounds))
    path = [0.0]
    for node in depth_first[1:]:
        level[node] = level[tree.parent[node]] + 1
        path[level[node] :] = [tree.depth[node]]
        reach[node] = bisect_left(path, least_depth[node])
    return level, reach
