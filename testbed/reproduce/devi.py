"""Devi, Chetlur and Kalyanaraman: Fig. 3, and the figures given for Theorem 2."""

from collections.abc import Iterator
from typing import NamedTuple

from controller.placement.bound import pooled_bound
from controller.placement.boundary import find_boundary
from controller.placement.instance import Instance
from controller.placement.lending import lend
from controller.placement.pa import approximation_ratio, pa
from testbed import plots
from testbed.reproduce.experiment import Experiment, Row, Run
from testbed.workloads import zipf_mandelbrot

CITATION = (
    "Devi, Chetlur and Kalyanaraman, "
    "Object Placement for Cooperative Caches with Bandwidth Constraints"
)
_OBJECTS = 20_000
_ICCB = 0.25
_SHARES = zipf_mandelbrot(_OBJECTS, 0.75, 50)


class _Point(NamedTuple):
    """The values that Fig. 3 plots, and the upper bound of the gain."""

    gain: float
    best_gain: float
    unlimited_hits: float
    overhead: float
    alpha: float


def experiments(run: Run) -> Iterator[Experiment]:
    yield _figure_3(run)
    yield _theorem_2(run)


def _measure(nodes: int, percent: int) -> _Point:
    slots = _OBJECTS * percent // 100
    alone = float(_SHARES[:slots].sum())
    limited = Instance.of(_SHARES, [slots] * nodes, up=_ICCB, down=_ICCB)
    unlimited = Instance.of(_SHARES, [slots] * nodes)
    freely = lend(unlimited, pa(unlimited))
    return _Point(
        100 * (lend(limited, pa(limited)).hit_ratio - alone),
        100 * (pooled_bound(limited) / nodes - alone),
        100 * freely.hit_ratio,
        100 * (freely.borrowed / nodes / (freely.hit_ratio - alone) - 1),
        int(find_boundary(limited).shared_room[0]) / slots,
    )


def _figure_3(run: Run) -> Experiment:
    counts = run.pick((5, 10, 20, 30, 50, 100), (5, 10, 15, 20, 25, 30, 40, 50, 75, 100, 150, 200))
    percents = run.pick((1, 10, 30), (1, 2, 5, 10, 20, 30))
    points: dict[int, dict[int, _Point]] = {}
    figure, panels = plots.figure("PA: 20,000 objects, ICCB 25% of demand in (a) and (b)", 2, 2)
    insets = {
        "gain": ("(a) Gain from sharing", "points of hit rate"),
        "alpha": ("(b) Shared part of a cache", "L / K"),
        "unlimited_hits": ("(c) Hit rate with unlimited ICCB", "%"),
        "overhead": ("(d) ICCB needed in (c) beyond the gain", "% of the gain"),
    }
    for percent in percents:
        run.progress(f"Fig. 3, caches of {percent}%")
        points[percent] = {nodes: _measure(nodes, percent) for nodes in counts}
        for panel, (name, (title, unit)) in zip(panels, insets.items(), strict=True):
            values = [getattr(point, name) for point in points[percent].values()]
            panel.plot(counts, values, label=f"{percent}% cache")
            panel.set(title=title, xlabel="nodes", ylabel=unit)
    panels[0].legend()

    def spread(nodes: int) -> float:
        return points[30][nodes].gain - points[1][nodes].gain

    def nodes_for_all(percent: int) -> int | str:
        enough = (n for n, point in points[percent].items() if point.unlimited_hits > 100 - 1e-7)
        return next(enough, "not reached")

    shortfall = max(p.best_gain - p.gain for row in points.values() for p in row.values())
    rows = [
        *(Row(f"Gain, 1% cache, {n} nodes (points)", None, points[1][n].gain) for n in (5, 10, 30)),
        Row("Gain of a 30% cache over a 1% cache, 5 nodes (points)", 6.83, spread(5)),
        Row("The same, 10 nodes (points)", "about 6", spread(10)),
        Row("Largest distance from the upper bound (points)", "almost none", shortfall),
        Row("Fewest nodes tried that hit 100%, 1% cache", 100, nodes_for_all(1), 0),
        Row("The same, 10% cache", 10, nodes_for_all(10), 0),
    ]
    notes = ["Shared objects that fit no uplink in full are borrowed in part."]
    return Experiment("Fig. 3: gain from cooperation", rows, notes, {"fig3": figure})


def _theorem_2(run: Run) -> Experiment:
    run.progress("Theorem 2")
    # The ratio falls as N and R grow, so each claim is tightest at its least N and R.
    rows = [
        Row(
            f"Ratio at L/K = 0.1, N = {nodes}, R = {fitting}",
            printed,
            approximation_ratio(nodes, 1000, 100, fitting),
        )
        for nodes, fitting, printed in ((5, 1, "below 2.96"), (2, 3, "below 2.7"))
    ]
    return Experiment("Theorem 2: approximation ratio", rows, ["K is 1,000."])
