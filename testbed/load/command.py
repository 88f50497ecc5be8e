"""`coopcache load`."""

import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from coopcache.errors import BadInput, RunFailed
from coopcache.text.output import JsonFlag, console, print_json
from coopcache.text.units import parse_duration, parse_rate, parse_size
from testbed.load.client import trusting
from testbed.load.driver import Job
from testbed.load.playback import Behaviour
from testbed.load.progress import live_progress
from testbed.load.report import html_report
from testbed.load.summary import summarise
from testbed.load.tables import print_summary
from testbed.load.targets import assign_sites, named_targets, require_one_reachable
from testbed.load.workers import run_job
from testbed.options import parsed, require_within
from testbed.origin.live import MOST_PARTS, Stream
from testbed.requests import Requests
from testbed.traces import TraceOptionsFlag, load_trace
from testbed.workloads import Kind, Workload

_SECONDS, _CLOSED_VIEWERS, _MOST_UNDER_WAY = 10.0, 16, 1000
_LIVE_BITRATE = "4Mbit/s"
_VIDEO_VIEWS = 300_000
"""A longer run repeats these."""


def _option(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar)


def load(
    config: Annotated[Path | None, _option("Load the leaf edges of this cluster.", "FILE")] = None,
    target: Annotated[list[str] | None, _option("Or one site's cache; repeatable.", "URL")] = None,
    duration: Annotated[str | None, _option("Stop after this long. [10s]", "TIME")] = None,
    requests: Annotated[int | None, _option("Stop after this many views.")] = None,
    rate: Annotated[float | None, _option("Open loop: Poisson views a second.")] = None,
    concurrency: Annotated[
        int | None, _option("Viewers of a closed loop [16], or the most in an open one [1000].")
    ] = None,
    workload: Annotated[Kind, _option("The kind of demand.")] = "steady",
    objects: Annotated[int, _option("Objects in the catalogue.")] = 1000,
    size: Annotated[str, typer.Option("--size", metavar="SIZE", help="Of an object.")] = "1MiB",
    zipf: Annotated[float, _option("Zipf-Mandelbrot exponent.")] = 0.8,
    shift: Annotated[float, _option("Zipf-Mandelbrot shift.")] = 10.0,
    skew: Annotated[float, _option("Share of views that follow a site's own ranking.")] = 0.0,
    new_every: Annotated[int, _option("Aging: views between new top objects.")] = 100,
    trace: Annotated[list[Path] | None, _option("Replay this; repeatable.", "FILE")] = None,
    trace_option: TraceOptionsFlag = None,
    speed: Annotated[
        float | None, _option("Keep the trace's timing, this many times faster. [closed loop]")
    ] = None,
    bitrate: Annotated[str | None, _option("Play in real time, as at 4Mbit/s.", "RATE")] = None,
    segment: Annotated[str, _option("Playback: video in each request.", "TIME")] = "2s",
    buffer: Annotated[str, _option("Playback: video to keep ahead.", "TIME")] = "10s",
    seeks: Annotated[float, _option("Mean seeks in a view.")] = 0.0,
    abandon: Annotated[float, _option("Share of viewers who leave at a random point.")] = 0.0,
    live: Annotated[bool, typer.Option("--live", help="Follow a live stream. [4Mbit/s]")] = False,
    parts: Annotated[int, _option("Live: low-latency parts in a segment.")] = 1,
    processes: Annotated[int, _option("Processes that share the viewers.")] = 1,
    seed: Annotated[int, _option("The same seed gives the same views.")] = 0,
    timeout: Annotated[str, _option("Give up on a silent target after this.", "TIME")] = "30s",
    ca: Annotated[Path | None, _option("Trust this certificate for HTTPS.", "FILE")] = None,
    report: Annotated[Path | None, _option("Write an HTML report.", "FILE")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run viewers against caches in front of `coopcache origin`, and verify every byte."""
    targets = named_targets(config, target or ())
    _check_pace(bool(trace), rate, speed)
    concurrency = concurrency if concurrency is not None else _default_concurrency(rate or speed)
    require_within("--concurrency", concurrency, 1, 100_000)
    require_within("--processes", processes, 1, min(concurrency, 256))
    require_within("--requests", requests, 1, 10**15)
    require_within("--seeks", seeks, 0, 1000)
    require_within("--abandon", abandon, 0, 1)
    if live:
        unfit = {"--trace": trace, "--rate": rate, "--requests": requests, "--seeks": seeks}
        _refuse_beside_live(unfit | {"--abandon": abandon})
        bitrate = bitrate or _LIVE_BITRATE
    elif parts != 1:
        raise BadInput("--parts needs --live")
    behaviour = Behaviour(
        _positive("--bitrate", parse_rate, bitrate) if bitrate is not None else None,
        _positive("--segment", parse_duration, segment),
        parsed("--buffer", parse_duration, buffer),
        seeks,
        abandon,
        seed,
    )
    seconds = None if duration is None else _positive("--duration", parse_duration, duration)
    object_size = int(_positive("--size", parse_size, size))
    demand: Workload | Requests | Stream
    if live:
        demand, urls = _stream(behaviour, parts), list(targets.values())
    elif trace:
        demand = load_trace(trace, trace_option, object_size)
        urls, requests = _trace_targets(demand, targets), min(requests or len(demand), len(demand))
    else:
        urls = list(targets.values())
        shape = (objects, zipf, shift, skew, new_every)
        demand = Workload(workload, _VIDEO_VIEWS, len(urls), *shape, object_size, rate, seed)
    job = Job(
        demand,
        urls,
        speed=1.0 if rate else speed,
        concurrency=concurrency,
        count=requests,
        duration=seconds if seconds or requests else _SECONDS,
        behaviour=behaviour,
        timeout=_positive("--timeout", parse_duration, timeout),
        ca=ca,
    )
    _run(job, processes, report, as_json)


def _run(job: Job, processes: int, report: Path | None, as_json: bool) -> None:
    if job.ca:
        trusting(job.ca)
    if report:
        _check_writable(report)
    require_one_reachable(job.targets, min(job.timeout, 5))
    with live_progress() as progress:
        run = run_job(job, processes, progress)
    summary = summarise(run)
    (print_json if as_json else print_summary)(summary)
    if report:
        command = shlex.join(["coopcache", *sys.argv[1:]])
        try:
            report.write_text(html_report(summary, run.tally, command), encoding="utf-8")
        except OSError as error:
            raise RunFailed(f"--report: {report}: {error.strerror}") from None
        console(stderr=True).print(f"The report is in {report}", soft_wrap=True)
    if run.tally.errors:
        raise RunFailed(f"{run.tally.errors:,} of {run.tally.requests:,} requests failed")
    if run.tally.views and not run.tally.body_bytes and not run.interrupted:
        raise RunFailed("no target sent a byte before the run ended")


def _check_pace(has_trace: bool, rate: float | None, speed: float | None) -> None:
    require_within("--speed", speed, 1e-6, 1e9)
    if has_trace and rate is not None:
        raise BadInput("--rate: a trace has its own timing; use --speed")
    if speed and not has_trace:
        raise BadInput("--speed needs --trace; for synthetic demand use --rate")


def _refuse_beside_live(options: dict[str, object]) -> None:
    if given := next((name for name, value in options.items() if value), None):
        raise BadInput(f"{given} does not go with --live, whose viewers stay for --duration")


def _stream(behaviour: Behaviour, parts: int) -> Stream:
    size = round((behaviour.bitrate or 0) * behaviour.segment)
    require_within("--parts", parts, 1, MOST_PARTS)
    require_within("--segment, in seconds", behaviour.segment, 0.01, 60)
    require_within("--bitrate times --segment, in bytes", size, 100, 10**9)
    return Stream(size, round(behaviour.segment * 1000), parts, f"event-{behaviour.seed}")


def _default_concurrency(open_loop: float | None) -> int:
    return _MOST_UNDER_WAY if open_loop else _CLOSED_VIEWERS


def _positive(option: str, parse: Callable[[str], float], text: str) -> float:
    if not (value := parsed(option, parse, text)):
        raise BadInput(f"{option}: {text!r} must be more than zero")
    return value


def _trace_targets(trace: Requests, targets: dict[str, str]) -> list[str]:
    urls = assign_sites(trace.site_names, targets)
    if len(urls) != len(targets):
        note = (
            f"note: the trace has {len(urls)} sites, and {len(set(urls))} targets take their load"
        )
        console(stderr=True).print(note)
    return urls


def _check_writable(report: Path) -> None:
    """Before the run, and without touching an earlier report."""
    try:
        existed = report.exists()
        report.open("a").close()
        if not existed:
            report.unlink()
    except OSError as error:
        raise BadInput(f"--report: {report}: {error.strerror}; choose another file") from None
