"""Replays requests through the daemons' own decision objects, with no sockets and no waiting."""

from testbed.simulator.result import Result
from testbed.simulator.run import simulate
from testbed.simulator.scenario import BASELINES, POLICIES, Scenario, Tier

__all__ = ["BASELINES", "POLICIES", "Result", "Scenario", "Tier", "simulate"]
