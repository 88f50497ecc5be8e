"""The queries of the Grafana dashboards, as Grafana would send them."""

import json
import math

from tests.support.checkout import DEPLOY

DASHBOARDS = [json.loads(path.read_text()) for path in sorted(DEPLOY.glob("grafana/*/*.json"))]
# Each of these is not a number under the other kind of policy.
ONLY_UNDER = {"coopcache_controller_predicted_hit_ratio": "pa", "controller_price": "adaptive"}


def targets(policy):
    return [
        target
        for dashboard in DASHBOARDS
        for panel in dashboard["panels"]
        for target in panel["targets"]
        if all(only == policy for name, only in ONLY_UNDER.items() if name in target["expr"])
    ]


def expand(target, edge=".+"):
    return target["expr"].replace("$__rate_interval", "1m").replace("$edge", edge)


def without_data(prometheus, policy):
    results = {expand(target): prometheus.query(expand(target)) for target in targets(policy)}
    return [
        expression
        for expression, series in results.items()
        if not series or not all(math.isfinite(value) for _, value in series)
    ]
