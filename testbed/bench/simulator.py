"""`coopcache bench simulator`: requests a second, and whether time grows in step with them."""

import time
from typing import Annotated

import typer
from rich import box
from rich.table import Table

from coopcache.text.output import JsonFlag, console, print_json
from testbed.simulator import Scenario, simulate
from testbed.simulator.options import listed
from testbed.simulator.run import check_policy
from testbed.workloads import Workload, generate

_PEER = "independent-lru"
_SCENARIO = Scenario(200 * 2**20, plan_interval=100.0)
_GROWTH = 10


def simulator(
    requests: Annotated[int, typer.Option(min=10_000, max=100_000_000)] = 1_000_000,
    policy: Annotated[str, typer.Option(metavar="A,B")] = "sibling-lru,pa",
    as_json: JsonFlag = False,
) -> None:
    """Time the simulator on steady demand, at a tenth of the requests and then at all of them."""
    policies = list(dict.fromkeys([_PEER, *listed("--policy", str, policy)]))
    for name in policies:
        check_policy(name)
    rows = {}
    for name in policies:
        short, long = (_seconds(name, count) for count in (requests // _GROWTH, requests))
        rows[name] = {"requests_per_second": requests / long, "time_for_ten_times": long / short}
        peer = rows[_PEER]["requests_per_second"]
        rows[name]["time_against_independent_lru"] = peer * long / requests
    if as_json:
        print_json({"requests": requests, "policies": rows})
        return
    table = Table("policy", box=box.SIMPLE_HEAD, title=f"{requests:,} requests, in CPU time")
    for heading in ("requests a second", "time against a tenth", f"time against {_PEER}"):
        table.add_column(heading, justify="right")
    for name, row in rows.items():
        speed, growth, relative = row.values()
        table.add_row(name, f"{speed:,.0f}", f"{growth:.1f}", f"{relative:.1f}")
    console().print(table)


def _seconds(policy: str, count: int) -> float:
    requests = generate(Workload(requests=count))
    started = time.process_time()
    simulate(requests, policy, _SCENARIO)
    return time.process_time() - started
