"""The cheapest replicas that keep each node within its distance bound.

Tang and Xu, "On Replica Placement for QoS-Aware Content Distribution". What is named here needs
only numpy; `network` needs scipy, and `exact` HiGHS.
"""

from controller.placement.qos.blind import min_combined_cost, min_storage_cost, min_update_cost
from controller.placement.qos.greedy import (
    better_greedy,
    greedy_delete,
    greedy_insert,
    place_replicas,
)
from controller.placement.qos.problem import AwareProblem, Costs, Placement, Tree

__all__ = [
    "AwareProblem",
    "Costs",
    "Placement",
    "Tree",
    "better_greedy",
    "greedy_delete",
    "greedy_insert",
    "min_combined_cost",
    "min_storage_cost",
    "min_update_cost",
    "place_replicas",
]
