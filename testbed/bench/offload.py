"""`coopcache bench offload`: the same requests against live coopcache, nginx and the simulator."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, get_args

import typer

from coopcache.config import PolicyName
from coopcache.errors import BadInput
from coopcache.text.output import JsonFlag
from coopcache.text.units import format_rate, parse_size
from testbed.bench import processes
from testbed.bench.report import report
from testbed.bench.servers import scratch
from testbed.contest.contest import Contest, Figures
from testbed.contest.demand import SEGMENTS_A_CLIP, Demand
from testbed.contest.felt import print_felt
from testbed.links.options import LinksOption, ThinPeersFlag, chosen_links
from testbed.options import parsed, require_within
from testbed.origin.process import running_origin
from testbed.progress import progress_bar
from testbed.simulator import simulate
from testbed.traces import load_trace
from testbed.workloads import Workload

_DOWNLOADS = Workload(requests=120_000, objects=19_200, size=64 * 1024, rate=400)
# The same size and shape, at a pace that two cores can also pass through the links.
_CLIPS = Workload(requests=6000, objects=800, shift=2, size=64 * 1024, rate=50)
_CONTROL_BYTES = (
    "coopcache_controller_control_bytes_total",
    "coopcache_mapping_control_bytes_total",
)
_COLUMNS = {
    "system": "System",
    "byte_hit_ratio": "Byte hit ratio|.3f",
    "kept_in_time": "Kept in time|.3f",
    "simulated": "Simulated|.3f",
    "origin_mib": "Origin MiB|,.0f",
    "inter_cache_mib": "Between caches MiB|,.0f",
    "disk_mib": "Disk MiB|.1f",
    "control_bytes_a_request": "Control B/request|.0f",
}


def offload(
    policy: Annotated[str, typer.Option(help="One or more, with commas.")] = "adaptive",
    requests: Annotated[
        int | None,
        typer.Option(min=100, max=10**7, help="120,000, or with --links 6,000 views."),
    ] = None,
    rate: Annotated[
        float | None, typer.Option(help="A second, over all sites: 400, or with --links 50.")
    ] = None,
    sites: Annotated[int, typer.Option(min=2, max=64)] = 10,
    objects: Annotated[
        int | None, typer.Option(min=100, max=10**6, help="19,200, or with --links 800.")
    ] = None,
    size: Annotated[
        str | None,
        typer.Option(help="Of a chunk, and of an object or with --links a segment. [64KiB]"),
    ] = None,
    cache_share: Annotated[float, typer.Option(help="Of the catalogue, at each site.")] = 0.01,
    iccb_share: Annotated[float, typer.Option(help="Of one site's demand.")] = 0.25,
    nginx: Annotated[bool, typer.Option(help="Also run the two nginx layouts.")] = True,
    seed: int = 0,
    as_json: JsonFlag = False,
    links: LinksOption = None,
    thin_peers: ThinPeersFlag = False,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Replay this at --rate, without nginx.")
    ] = None,
) -> None:
    """Replay steady Zipf demand or a trace, and count the bytes at the origin.

    With --links, players watch clips across them, and their waits are counted too.
    """
    policies = policy.split(",")
    if unknown := set(policies) - set(get_args(PolicyName)):
        raise BadInput(
            f"--policy: {min(unknown)!r} is not one of {', '.join(get_args(PolicyName))}"
        )
    link_set = chosen_links(links, thin_peers)
    usual = _CLIPS if link_set else _DOWNLOADS
    workload = replace(
        usual,
        requests=requests or usual.requests,
        sites=sites,
        objects=objects or usual.objects,
        size=usual.size if size is None else parsed("--size", parse_size, size),
        rate=usual.rate if rate is None else rate,
        seed=seed,
    )
    require_within("--cache-share", cache_share, 1 / workload.objects, 1)
    if thin_peers and not iccb_share:
        raise BadInput("--thin-peers needs an --iccb-share above 0")
    if trace and (link_set or objects):
        raise BadInput("--trace brings its own demand; leave out --links and --objects")
    # nginx's disk is set as a count of objects, which a trace's sizes would make unfair.
    if nginx := nginx and not trace:
        processes.program("nginx", "nginx")
    if trace:
        recorded = load_trace(trace, None, workload.size).part(0, requests)
        assert workload.rate
        demand = Demand.recorded(recorded, workload.rate)
        slots = max(round(recorded.object_sizes.sum() * cache_share / workload.size), 1)
    else:
        demand = Demand.clips(workload, link_set.origin) if link_set else Demand.downloads(workload)
        slots = round(workload.objects * cache_share * (SEGMENTS_A_CLIP if link_set else 1))
    with running_origin() as origin, progress_bar(log_every=30) as show:
        contest = Contest(demand, slots, workload.size, iccb_share, link_set, origin, show)
        if link_set and thin_peers:
            contest.links = link_set.with_peer_rate(contest.iccb)
        rows = [*(_coopcache(contest, name) for name in policies), *contest.rivals(nginx)]
    columns = {key: head for key, head in _COLUMNS.items() if link_set or key != "kept_in_time"}
    report(_title(contest), rows, columns, as_json)
    if link_set and not as_json:
        print_felt(rows)


def _coopcache(contest: Contest, policy: str) -> Figures:
    requests = contest.demand.requests
    with scratch() as folder, contest.cluster(folder, policy) as cluster:
        row = contest.coopcache(cluster)
        control = sum(map(lambda n, m: cluster.metrics(n)(m), ("c1", "m1"), _CONTROL_BYTES))
    return row | {
        "simulated": simulate(requests, policy, contest.scenario).byte_hit_ratio,
        "control_bytes_a_request": control / len(requests),
    }


def _title(contest: Contest) -> str:
    sites, iccb = f"{len(contest.demand.sites)} sites of {contest.slots}", contest.iccb_share
    if not contest.links:
        return f"{sites} chunks, ICCB {iccb:.0%}; the second half of the run"
    return (
        f"{sites} segments, ICCB {iccb:.0%} ({format_rate(contest.iccb)}); the last third of the "
        f"run. Links: {contest.links}"
    )
