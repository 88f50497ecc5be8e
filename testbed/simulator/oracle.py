"""PA given the true popularity of steady demand: a yardstick, which no real cluster could run."""

from dataclasses import replace

import numpy as np

from controller.demand import Demand
from controller.planner import make_plans
from coopcache.errors import BadInput
from coopcache.model.planning import EdgePlan
from testbed.simulator.network import room_for
from testbed.simulator.result import Result
from testbed.simulator.run import build, measure, object_hashes
from testbed.simulator.scenario import Scenario
from testbed.workloads import Workload, generate, true_popularity


def simulate_oracle(workload: Workload, scenario: Scenario) -> Result:
    if workload.skew or workload.size > scenario.chunk_size:
        raise BadInput("PA with true popularity needs one-chunk objects and no --skew")
    requests = generate(workload)
    network = build(requests, "pa", replace(scenario, controller_fails_at=0.0))
    chunks = np.array(object_hashes(requests), np.uint64)
    order = np.argsort(chunks)
    counts = true_popularity(workload)[0][order] * len(requests)
    demand = Demand(
        chunks[order],
        np.full(len(chunks), room_for(workload.size)),
        counts,
        len(requests) / float(requests.time[-1]),
        counts,
        {edge.name: 1 / len(network.edges) for edge in network.edges},
    )
    members = [node.member for node in network.nodes.values()]
    plans = make_plans("pa", demand, members, {}, 1, scenario.planning, (), scenario.chunk_size)
    for name, plan in plans.edges.items():
        network.nodes[name].cooperator.follow(EdgePlan().change_to(plan), 0.0)
    return measure(network, requests)
