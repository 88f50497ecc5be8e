"""`coopcache simulate`: what a given disk and ICCB would save, under each policy."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from coopcache.config import load_cluster
from coopcache.errors import BadInput
from coopcache.text.output import JsonFlag, console, print_json
from coopcache.text.units import format_size, parse_duration, parse_size
from testbed.options import parsed
from testbed.requests import Requests
from testbed.simulator import options, sweep
from testbed.simulator.run import check_policy
from testbed.simulator.scenario import BASELINES, POLICIES, Scenario
from testbed.traces import TraceOptionsFlag, load_trace
from testbed.workloads import Kind, Workload, generate

_DEFAULT_POLICIES = ",".join([*BASELINES, "pa", "adaptive"])
_DEFAULT_REQUESTS = 200_000


def _option(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar)


def simulate(
    trace: Annotated[list[Path] | None, _option("Replay this; repeatable.", "FILE")] = None,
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
    capacity: Annotated[str, _option("Of an edge: sizes, or % of the catalogue.", "A,B")] = "1%",
    iccb_share: Annotated[str, _option("Shares of a site's mean demand.", "A,B")] = "0.25",
    iccb_burst: Annotated[str | None, _option("Bucket depth. [20 chunks]", "SIZE")] = None,
    chunk_size: Annotated[str | None, _option("The unit of storage. [1MiB]", "SIZE")] = None,
    warmup: Annotated[float, _option("Share of requests left out of the figures.")] = 0.5,
    tier: Annotated[
        list[str] | None, _option("Put a parent over every N nodes; repeatable.", "N:SIZE")
    ] = None,
    report_interval: Annotated[str | None, _option("[a fifth of a plan interval]", "TIME")] = None,
    plan_interval: Annotated[str | None, _option("[by the pace of requests]", "TIME")] = None,
    controller_fails_at: Annotated[float | None, _option("A share of the run.")] = None,
    mapping_fails_at: Annotated[float | None, _option("A share of the run.")] = None,
    config: Annotated[
        Path | None,
        _option("Take the chunk size, [mapping], [planning] and [breadcrumbs] from here.", "FILE"),
    ] = None,
    plot: Annotated[Path | None, _option("Draw the results: .png, .svg or .pdf.", "FILE")] = None,
    as_json: JsonFlag = False,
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
    source, demand = _demand(trace, trace_option, synthetic, base.chunk_size)
    sizes = options.listed(
        "--capacity", lambda text: options.parse_capacity(text, demand), capacity
    )
    scenarios = [replace(base, capacity=room, iccb_share=part) for room in sizes for part in shares]
    with sweep.progress_bar(len(demand) * len(policies) * len(scenarios)) as progress:
        points = sweep.sweep(demand, policies, scenarios, progress)
    if as_json:
        print_json(_as_json(demand, points))
    else:
        _print(demand, points)
    if plot:
        sweep.plot(points, f"{source}, {len(demand.site_names)} edges", plot)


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
    )


def _demand(
    trace: list[Path] | None,
    trace_options: list[str] | None,
    synthetic: dict[str, Any],
    chunk_size: int,
) -> tuple[str, Requests]:
    """The requests, and a name for them."""
    given = {name: value for name, value in synthetic.items() if value is not None}
    if trace and given:
        option = next(iter(given)).replace("_", "-")
        raise BadInput(f"--{option} describes synthetic demand; leave out it or --trace")
    if trace:
        return trace[0].name, load_trace(trace, trace_options, chunk_size)
    if trace_options:
        raise BadInput("--trace-option needs a --trace")
    kind = given.pop("workload", "steady")
    workload = Workload(kind, **{"requests": _DEFAULT_REQUESTS, "size": chunk_size} | given)
    return f"{kind} demand", generate(workload)


def _as_json(demand: Requests, points: list[sweep.Point]) -> dict[str, object]:
    runs = [
        {
            "capacity": scenario.capacity,
            "iccb_share": scenario.iccb_share,
            "iccb_rate": scenario.iccb_rate(demand),
            "policies": {policy: result.as_json() for policy, result in results.items()},
        }
        for scenario, results in points
    ]
    described = {
        "requests": len(demand),
        "sites": len(demand.site_names),
        "objects": len(demand.object_names),
    }
    return described | (runs[0] if len(runs) == 1 else {"sweep": runs})


def _print(demand: Requests, points: list[sweep.Point]) -> None:
    catalogue = format_size(float(demand.object_sizes.sum(dtype=float)))
    console().print(
        f"{len(demand):,} requests from {len(demand.site_names):,} sites for "
        f"{len(demand.object_names):,} objects ({catalogue})\n"
    )
    for point in points:
        console().print(sweep.table(point))
        console().print()
