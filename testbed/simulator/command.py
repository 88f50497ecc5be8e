"""`coopcache simulate`: what a given disk and ICCB would save, under each policy."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from coopcache.config import load_cluster
from coopcache.errors import BadInput
from coopcache.text.output import JsonFlag, console, print_json
from coopcache.text.units import format_size, parse_duration, parse_size
from testbed.links.options import LinksOption, ThinPeersFlag, chosen_links
from testbed.options import parsed
from testbed.requests import Requests
from testbed.simulator import options, sweep
from testbed.simulator.parallel import cores
from testbed.simulator.run import check_policy
from testbed.simulator.scenario import BASELINES, POLICIES, Scenario
from testbed.traces import Trace, TraceOptionsFlag, open_trace
from testbed.workloads import Kind, Workload, generate

_DEFAULT_POLICIES = ",".join([*BASELINES, "pa", "adaptive"])
_DEFAULT_REQUESTS = 200_000
_WORTH_A_PROCESS = 20_000


def _option(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar)


def simulate(
    trace: Annotated[
        list[Path] | None,
        _option("Replay these logs: a file, folder or pattern; repeatable.", "PATH"),
    ] = None,
    trace_option: TraceOptionsFlag = None,
    workload: Annotated[Kind | None, _option("Or synthetic demand. [steady]")] = None,
    requests: Annotated[int | None, _option("Synthetic requests. [200000]")] = None,
    sites: Annotated[int | None, _option("Synthetic sites. [10]")] = None,
    objects: Annotated[int | None, _option("Objects in the catalogue. [20000]")] = None,
    zipf: Annotated[float | None, _option("Zipf-Mandelbrot exponent. [0.75]")] = None,
    shift: Annotated[float | None, _option("Zipf-Mandelbrot shift. [50]")] = None,
    skew: Annotated[float | None, _option("Share that follows a site's own ranking. [0]")] = None,
    new_every: Annotated[int | None, _option("Aging: requests per new top object. [100]")] = None,
    size: Annotated[
        str | None, _option("Of an object; video: the mean. [a chunk]", "BYTES")
    ] = None,
    seed: Annotated[int | None, _option("The same seed gives the same requests. [0]")] = None,
    policy: Annotated[str, _option(f"Of {', '.join(POLICIES)}.", "A,B")] = _DEFAULT_POLICIES,
    capacity: Annotated[
        str | None, _option("Of an edge: sizes, or % of the catalogue. [1%]", "A,B")
    ] = None,
    iccb_share: Annotated[str, _option("Shares of a site's mean demand.", "A,B")] = "0.25",
    iccb_burst: Annotated[str | None, _option("Bucket depth. [20 chunks]", "SIZE")] = None,
    chunk_size: Annotated[str | None, _option("The unit of storage. [1MiB]", "SIZE")] = None,
    warmup: Annotated[float, _option("Share of requests left out of the figures.")] = 0.5,
    tier: Annotated[
        list[str] | None, _option("Put a parent over every N nodes; repeatable.", "N:SIZE")
    ] = None,
    links: LinksOption = None,
    thin_peers: ThinPeersFlag = False,
    report_interval: Annotated[str | None, _option("[a fifth of a plan interval]", "TIME")] = None,
    plan_interval: Annotated[str | None, _option("[by the pace of requests]", "TIME")] = None,
    controller_fails_at: Annotated[float | None, _option("A share of the run.")] = None,
    mapping_fails_at: Annotated[float | None, _option("A share of the run.")] = None,
    config: Annotated[
        Path | None,
        _option(
            "Take the chunk size, borrow_delay, [mapping], [planning] and [breadcrumbs] from here.",
            "FILE",
        ),
    ] = None,
    plot: Annotated[Path | None, _option("Draw the results: .png, .svg or .pdf.", "FILE")] = None,
    as_json: JsonFlag = False,
    jobs: Annotated[int | None, typer.Option(min=1, help="Runs at once. [the cores]")] = None,
    # What a shell makes of --trace *.log.
    more: Annotated[list[Path] | None, typer.Argument(metavar="TRACE", hidden=True)] = None,
) -> None:
    """Compare cache policies on a trace or on synthetic demand, with one edge for each site."""
    policies = options.listed("--policy", str, policy)
    for name in policies:
        check_policy(name)
    shares = options.listed("--iccb-share", options.parse_share, iccb_share)
    base = _from_file(config)
    base = replace(
        base,
        iccb_burst=_size("--iccb-burst", iccb_burst),
        chunk_size=base.chunk_size
        if chunk_size is None
        else parsed("--chunk-size", parse_size, chunk_size),
        warmup=warmup,
        links=chosen_links(links, thin_peers) or base.links,
        thin_peers=thin_peers,
        tiers=tuple(parsed("--tier", options.parse_tier, text) for text in tier or ()),
        report_interval=_seconds("--report-interval", report_interval),
        plan_interval=_seconds("--plan-interval", plan_interval),
        controller_fails_at=controller_fails_at,
        mapping_fails_at=mapping_fails_at,
    )
    if plot:
        options.check_plot(plot)
    synthetic = {
        "workload": workload,
        "requests": requests,
        "sites": sites,
        "objects": objects,
        "zipf": zipf,
        "shift": shift,
        "skew": skew,
        "new_every": new_every,
        "size": _size("--size", size),
        "seed": seed,
    }
    if capacity is not None:
        # A slip in it should not cost the reading of a long trace.
        options.listed("--capacity", lambda text: options.parse_capacity(text, 0), capacity)
    paths = [*(trace or ()), *(more or ())]
    source, demand, traced = _demand(paths, trace_option, synthetic, base.chunk_size)
    if not as_json:
        _introduce(demand, traced)
    sizes = _capacities(capacity, demand, base.chunk_size)
    scenarios = [replace(base, capacity=room, iccb_share=part) for room in sizes for part in shares]
    readings = [demand, traced.apart] if traced and traced.apart else [demand]
    jobs = jobs or (cores() if len(demand) >= _WORTH_A_PROCESS else 1)
    points = sweep.sweep(readings, policies, scenarios, jobs)
    if as_json:
        print_json(_as_json(demand, traced, points))
    else:
        _print(demand, traced, points)
    if plot:
        sweep.plot(points, f"{source}, {len(demand.site_names)} edges", plot)


def _capacities(text: str | None, demand: Requests, chunk_size: int) -> list[int]:
    catalogue = float(demand.object_sizes.sum(dtype=float))
    if text is not None:
        return options.listed(
            "--capacity", lambda one: options.parse_capacity(one, catalogue), text
        )
    default = options.default_capacity(catalogue, len(demand.object_names), chunk_size)
    if default > options.parse_capacity("1%", catalogue):
        console(stderr=True).print(
            f"note: 1% of so few objects would hold next to nothing, so each edge has "
            f"{format_size(default)}; choose with --capacity",
            soft_wrap=True,
        )
    return [default]


def _size(option: str, text: str | None) -> int | None:
    return None if text is None else parsed(option, parse_size, text)


def _seconds(option: str, text: str | None) -> float | None:
    return None if text is None else parsed(option, parse_duration, text)


def _from_file(config: Path | None) -> Scenario:
    if config is None:
        return Scenario(0)
    cluster = load_cluster(config)
    return Scenario(
        0,
        chunk_size=cluster.settings.chunk_size,
        mapping=cluster.mapping,
        planning=cluster.planning,
        breadcrumbs=cluster.breadcrumbs,
        borrow_delay=cluster.limits.borrow_delay,
    )


def _demand(
    trace: list[Path],
    trace_options: list[str] | None,
    synthetic: dict[str, Any],
    chunk_size: int,
) -> tuple[str, Requests, Trace | None]:
    """A name for the requests, the requests, and the trace that they are from."""
    given = {name: value for name, value in synthetic.items() if value is not None}
    if trace and given:
        option = next(iter(given)).replace("_", "-")
        mend = "pass --trace-option sites=N" if option == "sites" else "leave out it or --trace"
        raise BadInput(f"--{option} describes synthetic demand, not a --trace; {mend}")
    if trace:
        traced = open_trace(trace, trace_options, chunk_size)
        return trace[0].name, traced.requests, traced
    if trace_options:
        raise BadInput("--trace-option needs a --trace")
    kind = given.pop("workload", "steady")
    workload = Workload(kind, **{"requests": _DEFAULT_REQUESTS, "size": chunk_size} | given)
    return f"{kind} demand", generate(workload), None


def _as_json(demand: Requests, trace: Trace | None, points: list[sweep.Point]) -> dict[str, object]:
    runs = [
        {
            "capacity": point.scenario.capacity,
            "iccb_share": point.scenario.iccb_share,
            "iccb_rate": point.scenario.iccb_rate(demand),
            "policies": {policy: _result_as_json(point, policy) for policy in point.results},
        }
        for point in points
    ]
    described: dict[str, object] = {
        "requests": len(demand),
        "sites": len(demand.site_names),
        "objects": len(demand.object_names),
    }
    if trace:
        described["trace"] = trace.summary.as_json() | {"notes": trace.notes}
    return described | (runs[0] if len(runs) == 1 else {"sweep": runs})


def _result_as_json(point: sweep.Point, policy: str) -> dict[str, object]:
    result = point.results[policy]
    if policy not in point.at_most:
        return result.as_json()
    ends = [result.byte_hit_ratio, point.at_most[policy]]
    return result.as_json() | {"byte_hit_ratio_range": ends}


def _introduce(demand: Requests, trace: Trace | None) -> None:
    if trace:
        console().print("\n".join(trace.summary.lines()), end="\n\n", soft_wrap=True)
        return
    catalogue = format_size(float(demand.object_sizes.sum(dtype=float)))
    console().print(
        f"{len(demand):,} requests from {len(demand.site_names):,} sites for "
        f"{len(demand.object_names):,} objects ({catalogue})\n"
    )


def _print(demand: Requests, trace: Trace | None, points: list[sweep.Point]) -> None:
    for point in points:
        console().print(sweep.table(point))
        console().print()
    if trace and trace.apart:
        console().print(
            f"The log does not say where {trace.summary.ranges_without_offset:,} ranges began. So "
            "each hit ratio runs from ranges that overlap as little as they can to ranges that "
            "overlap as much; the other columns are for the lower figure. For one answer, log the "
            'Range header: in nginx, add "$http_range" to the log_format.'
        )
    if trace and len(demand.site_names) == 1:
        console().print(
            "One site has nobody to borrow from. Give the logs of several servers, or split this "
            "one's clients with --trace-option sites=4."
        )
