"""Runs policies over scenarios, and shows the results as a table or a plot."""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from rich import box
from rich.table import Table

from coopcache.text.units import format_size
from testbed.progress import counting
from testbed.requests import Requests
from testbed.simulator.parallel import run_all
from testbed.simulator.result import Result
from testbed.simulator.run import simulate
from testbed.simulator.scenario import Scenario


class Point(NamedTuple):
    scenario: Scenario
    results: dict[str, Result]
    """By policy. Of several readings of the demand, the one that saves least."""
    at_most: dict[str, float]
    """The byte hit ratio of the reading that saves most. Empty if there is only one."""


def sweep(
    readings: Sequence[Requests], policies: Sequence[str], scenarios: Sequence[Scenario], jobs: int
) -> list[Point]:
    """`readings` are what the same demand may have been."""
    runs = [
        partial(simulate, requests, policy, scenario)
        for scenario in scenarios
        for policy in policies
        for requests in readings
    ]
    with counting("simulating", len(runs) * len(readings[0])) as progress:
        results = iter(run_all(runs, jobs, progress))
    points = []
    for scenario in scenarios:
        point = Point(scenario, {}, {})
        for policy in policies:
            least, *others = sorted(islice(results, len(readings)), key=lambda r: r.byte_hit_ratio)
            point.results[policy] = least
            if others:
                point.at_most[policy] = others[-1].byte_hit_ratio
        points.append(point)
    return points


def table(point: Point) -> Table:
    scenario = point.scenario
    made = Table(
        title=f"{format_size(scenario.capacity)} an edge, ICCB {scenario.iccb_share * 100:g}% "
        "of a site's demand",
        caption="Percent of the bytes served. The last four are the causes of origin traffic.",
        box=box.SIMPLE_HEAD,
        collapse_padding=True,
        pad_edge=False,
    )
    made.add_column("policy", no_wrap=True)
    sources = ["local", "peer", *(["parent"] if scenario.tiers else [])]
    causes = ["never_seen", "not_kept", "no_tokens", "not_found"]
    for heading in ("hit_ratio", *sources, *causes):
        made.add_column(heading.replace("_", "\n"), justify="right", no_wrap=True)
    for policy, result in point.results.items():
        shares = [result.share(getattr(result.bytes, name)) for name in (*sources, *causes)]
        ratio, *cells = (f"{100 * share:.1f}" for share in (result.byte_hit_ratio, *shares))
        most = f"{100 * point.at_most.get(policy, result.byte_hit_ratio):.1f}"
        ratio += "" if most == ratio else f" to {most}"
        made.add_row(policy, ratio, *cells)
    return made


def plot(points: Sequence[Point], title: str, path: Path) -> None:
    """Bars for one scenario. Otherwise lines over capacity, or over ICCB if only that varies."""
    from testbed import plots

    capacities = sorted({point.scenario.capacity for point in points})
    shares = sorted({point.scenario.iccb_share for point in points})
    by_capacity = len(capacities) > 1
    figure, panels = plots.figure(title, columns=len(shares) if by_capacity else 1)
    if len(points) == 1:
        ratios = {
            policy: 100 * result.byte_hit_ratio for policy, result in points[0].results.items()
        }
        bars = panels[0].barh(list(ratios), list(ratios.values()), color=plots.COLORS)
        panels[0].bar_label(bars, fmt="%.1f", padding=2)
        panels[0].invert_yaxis()
        panels[0].set_xlabel("byte hit ratio, %")
        plots.save(figure, path)
        return
    for panel, share in zip(panels, shares, strict=False):
        shown = [p for p in points if not by_capacity or p.scenario.iccb_share == share]
        shown.sort(key=lambda point: (point.scenario.capacity, point.scenario.iccb_share))
        for policy in points[0].results:
            panel.plot([100 * p.results[policy].byte_hit_ratio for p in shown], label=policy)
        if by_capacity:
            panel.set_xticks(range(len(shown)), [format_size(size) for size in capacities])
            panel.set(title=f"ICCB {share * 100:g}%", xlabel="capacity of an edge")
        else:
            panel.set_xticks(range(len(shown)), [f"{part * 100:g}%" for part in shares])
            panel.set_xlabel("ICCB, as a share of a site's demand")
        panel.set_ylabel("byte hit ratio, %")
        panel.set_ylim(bottom=0)
    panels[0].legend()
    plots.save(figure, path)
