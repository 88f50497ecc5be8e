"""The result of a run as plain values: the JSON output, and the source of the table and report."""

from typing import Any

from testbed.load.tally import Histogram, Tally, Traffic
from testbed.load.workers import Run

FORMAT_VERSION = 1
QUANTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
Summary = dict[str, Any]
_BUSY_CPU, _LATE_TIMERS = 0.85, 0.02


def summarise(run: Run) -> Summary:
    tally, seconds = run.tally, max(run.seconds, 1e-3)
    generator = _generator(run, seconds)
    return {
        "version": FORMAT_VERSION,
        "loop": "open" if run.job.speed else "closed",
        "seconds": seconds,
        "interrupted": run.interrupted,
        "views": tally.views,
        "cut_short": tally.cut_short,
        "abandoned": tally.abandoned,
        **_traffic(tally, seconds),
        "complete_seconds": _spread(tally.complete),
        "bytes_by_source": dict(tally.bytes_by_source.most_common()),
        "faults": {
            fault.value: {"count": count, "example": tally.examples[fault]}
            for fault, count in tally.faults.most_common()
        },
        "playback": _playback(tally) if run.job.behaviour.bitrate else None,
        "targets": {url: _traffic(tally.targets[url], seconds) for url in sorted(tally.targets)},
        "generator": generator,
        "warnings": _warnings(run, generator),
        "timeline": _timeline(run, seconds),
    }


def _spread(histogram: Histogram) -> dict[str, float] | None:
    if not histogram:
        return None
    return {name: round(histogram.quantile(share), 6) for name, share in QUANTILES.items()}


def _traffic(traffic: Traffic, seconds: float) -> Summary:
    return {
        "requests": traffic.requests,
        "errors": traffic.errors,
        "body_bytes": traffic.body_bytes,
        "requests_per_second": traffic.requests / seconds,
        "bytes_per_second": traffic.body_bytes / seconds,
        "first_byte_seconds": _spread(traffic.first_byte),
    }


def _playback(tally: Tally) -> Summary:
    watched = tally.played_seconds + tally.stalled_seconds
    return {
        "start_up_seconds": _spread(tally.start_up),
        "seeks": len(tally.seek),
        "seek_seconds": _spread(tally.seek),
        "behind_live_seconds": _spread(tally.behind_live),
        "stalls": len(tally.stall),
        "stall_seconds": _spread(tally.stall),
        "stalled_views": tally.stalled_views,
        "played_seconds": tally.played_seconds,
        "stalled_share": tally.stalled_seconds / watched if watched else 0.0,
    }


def _generator(run: Run, seconds: float) -> Summary:
    cpu = run.tally.cpu_seconds / run.processes / seconds
    lag = max(run.tally.loop_lag.quantile(0.9), run.tally.start_lag.quantile(0.9))
    return {
        "processes": run.processes,
        "cpu_share": cpu,
        "timer_lag_p90_seconds": lag,
        "held_back": run.tally.held_back,
        # A generator that is starved by other programs uses little CPU, but its timers are late.
        "bottleneck": cpu > _BUSY_CPU or lag > _LATE_TIMERS,
    }


def _warnings(run: Run, generator: Summary) -> list[str]:
    warnings = []
    if generator["bottleneck"]:
        warnings.append(
            f"The generator was the bottleneck: each process used {generator['cpu_share']:.0%} of "
            f"a core, and a tenth of its timers were {generator['timer_lag_p90_seconds'] * 1e3:.0f}"
            " ms late or more. These figures understate the targets. Add --processes if cores are "
            "free, or lower the load."
        )
    if run.tally.held_back:
        warnings.append(
            f"{run.tally.held_back:,} views started late because {run.job.concurrency:,} were "
            "under way; the wait counts as latency. Raise --concurrency, or lower the load."
        )
    return warnings


def _timeline(run: Run, seconds: float) -> list[Summary]:
    step = run.timeline.step
    points = []
    for index in range(max(run.timeline.slots, default=-1) + 1):
        width = min(step, seconds - index * step)
        # A rate over a sliver at the end would be noise.
        if width >= step / 2 or not index:
            slot = run.timeline.slots[index]
            points.append({"second": index * step + width, **_traffic(slot, width)})
    return points
