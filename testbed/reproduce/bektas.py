"""Bektas et al.'s Tables 1 and 2: the linearisation's gap, and MB1 and GH against the optimum."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean

import numpy as np
from matplotlib.figure import Figure

from controller.placement import design
from controller.placement.design.benders import Rounds
from controller.placement.search import Search, relative_gap
from testbed import plots
from testbed.plan.random_instances import RandomDesign, random_design
from testbed.reproduce.experiment import Experiment, Row, Run

CITATION = 'Bektas, Oguz and Ouveysi, "Designing cost-effective content distribution networks"'

_Shape = tuple[int, int, int]
"""Sites, clients and objects."""

# The normalised optimum, and the LP gap in percent.
_TABLE_1: dict[_Shape, tuple[float, float]] = {
    (2, 5, 10): (0.196743, 10.15),
    (2, 5, 20): (0.220278, 26.79),
    (2, 5, 30): (0.243757, 22.16),
    (2, 5, 40): (0.203196, 23.61),
    (2, 5, 50): (0.159261, 27.75),
    (2, 10, 10): (0.259229, 34.56),
    (2, 10, 20): (0.232459, 28.54),
    (2, 10, 30): (0.195147, 26.21),
    (2, 10, 40): (0.185774, 34.28),
    (2, 10, 50): (0.153416, 32.28),
    (3, 5, 10): (0.118412, 59.11),
    (3, 5, 20): (0.106240, 52.48),
    (3, 5, 30): (0.087297, 72.85),
    (3, 5, 40): (0.079468, 77.12),
    (3, 5, 50): (0.097295, 49.92),
    (3, 10, 10): (0.136549, 56.60),
    (3, 10, 20): (0.109765, 72.67),
    (3, 10, 30): (0.114386, 63.59),
    (3, 10, 40): (0.129712, 59.16),
    (3, 10, 50): (0.081450, 67.54),
}
# MB1's final gap, its rounds, the integer ones of those, CPLEX over MB1, and GH over CPLEX.
_TABLE_2: dict[_Shape, tuple[float, float, float, float, float]] = {
    (2, 50, 10): (0.00, 50.8, 33.6, 0.00, 1.18),
    (2, 100, 10): (0.00, 77.4, 54, 0.07, 3.56),
    (2, 150, 10): (0.00, 46.2, 39, 0.00, 1.23),
    (2, 200, 10): (2.53, 143, 122, -0.03, 3.51),
    (2, 50, 20): (15.77, 217.2, 174.8, -0.23, 4.78),
    (2, 100, 20): (5.83, 166, 139.2, 0.09, 1.42),
    (2, 150, 20): (17.01, 223.2, 200, 0.34, 2.32),
    (2, 200, 20): (8.11, 126.6, 107.4, 0.05, 0.79),
    (3, 50, 10): (9.90, 304.2, 173.2, 0.00, 3.77),
    (3, 100, 10): (13.83, 245.4, 200, 0.00, 1.58),
    (3, 150, 10): (6.57, 181, 125.6, -0.07, 1.97),
    (3, 200, 10): (17.55, 103.8, 71.2, 0.28, 0.24),
}
_MB1_MEASURES = ("MB1's gap left, %", "MB1's rounds", "integer rounds", "MILP over MB1, %")
_MB1_GAP = 1e-4
_MB1_INTEGER_ROUNDS = 200
_STAND_IN = (
    "The paper's Inet topologies and link costs are not given: ours are points on a plane, with "
    "distance as cost."
)


def experiments(run: Run) -> Iterator[Experiment]:
    yield _linearisation(run)
    yield _greedy(run)
    yield _decomposition(run)


def _linearisation(run: Run) -> Experiment:
    shapes = [shape for shape in _TABLE_1 if shape[2] <= run.pick(20, 50)]
    rows, plain, tight, free = [], [], [], []
    for shape in shapes:
        samples = list(_samples(run, shape))
        measured = map(_gaps, samples)
        free += [_gaps(_with_free_delivery(sample))[:2] for sample in samples]
        cost, plain_gap, tight_gap = map(fmean, zip(*measured, strict=True))
        rows.append(Row(f"{_name(shape)}: normalised optimum", _TABLE_1[shape][0], cost, 3))
        rows.append(Row(f"{_name(shape)}: LP gap, %", _TABLE_1[shape][1], plain_gap, 1))
        plain.append(plain_gap)
        tight.append(tight_gap)
    printed = [_TABLE_1[shape][1] for shape in shapes]
    rows.append(Row("Mean LP gap, %", fmean(printed), fmean(plain), 1))
    rows.append(Row("Mean LP gap of the tightened model, %", None, fmean(tight), 1))
    free_cost, free_gap = map(fmean, zip(*free, strict=True))
    rows.append(Row("With links to clients free: mean normalised optimum", None, free_cost, 3))
    rows.append(Row("With links to clients free: mean LP gap, %", None, free_gap, 1))
    bars = {"Printed": printed, "Ours": plain, "Ours, tightened model": tight}
    figure = _bars("Bektas et al., Table 1", "LP gap, %", shapes, bars)
    title = "Table 1: the linearised model, by sites x clients x objects"
    return Experiment(title, rows, [_STAND_IN], {"table1": figure})


def _with_free_delivery(sample: RandomDesign) -> RandomDesign:
    """Shows how much of the difference from the table hangs on the unknown link costs."""
    free = np.zeros_like(sample.instance.link_cost)
    return replace(sample, instance=replace(sample.instance, link_cost=free))


def _gaps(sample: RandomDesign) -> tuple[float, float, float]:
    optimum = design.exact(sample.instance).cost
    plain, tight = (design.lp_bound(sample.instance, tightened=t) for t in (False, True))
    gaps = 100 * relative_gap(optimum, plain), 100 * relative_gap(optimum, tight)
    return optimum / sample.direct_cost, *gaps


def _greedy(run: Run) -> Experiment:
    ours = [
        fmean(
            _percent_over(design.greedy(sample.instance), design.exact(sample.instance))
            for sample in _samples(run, shape)
        )
        for shape in _TABLE_2
    ]
    printed = [row[-1] for row in _TABLE_2.values()]
    rows = [
        Row(f"{_name(shape)}: GH over the optimum, %", theirs, own)
        for shape, theirs, own in zip(_TABLE_2, printed, ours, strict=True)
    ]
    rows.append(Row("Worst row, %", max(printed), max(ours)))
    bars = {"Printed": printed, "Ours": ours}
    figure = _bars("Bektas et al., Table 2", "GH over the optimum, %", list(_TABLE_2), bars)
    notes = ["Printed: against CPLEX's best in three hours. Ours: against the proven optimum."]
    return Experiment("Table 2: the greedy heuristic", rows, notes, {"table2": figure})


def _decomposition(run: Run) -> Experiment:
    seconds = run.pick(30, 10_800)
    rows = []
    for shape in list(_TABLE_2)[: run.pick(1, None)]:
        measured = [_mb1(sample.instance, seconds) for sample in _samples(run, shape)]
        means = map(fmean, zip(*measured, strict=True))
        for what, printed, ours in zip(_MB1_MEASURES, _TABLE_2[shape], means, strict=False):
            rows.append(Row(f"{_name(shape)}: {what}", float(printed), ours))
    notes = [
        f"MB1 stops at a gap of {_MB1_GAP:.2%} or after {_MB1_INTEGER_ROUNDS} integer rounds, and "
        f"each method after {seconds} s. `coopcache bench solvers` compares their times."
    ]
    return Experiment("Table 2: MB1 against the linearised model", rows, notes)


def _mb1(instance: design.Instance, seconds: float) -> tuple[float, int, int, float]:
    search, rounds = Search(seconds, _MB1_GAP), Rounds(_MB1_INTEGER_ROUNDS)
    answer = design.mb1(instance, search, rounds)
    difference = _percent_over(design.milp(instance, Search(seconds, _MB1_GAP)), answer)
    return 100 * search.gap, rounds.relaxed + rounds.integer, rounds.integer, difference


def _samples(run: Run, shape: _Shape) -> Iterator[RandomDesign]:
    run.progress(f"bektas: {_name(shape)}")
    for sample in range(run.samples or 5):
        yield random_design(np.random.default_rng([run.seed, sample, *shape]), *shape)


def _percent_over(one: design.Design, other: design.Design) -> float:
    return 100 * (one.cost / other.cost - 1)


def _name(shape: _Shape) -> str:
    return " x ".join(map(str, shape))


def _bars(title: str, measure: str, shapes: list[_Shape], bars: dict[str, list[float]]) -> Figure:
    figure, (panel,) = plots.figure(title)
    width, places = 0.8 / len(bars), np.arange(len(shapes))
    for position, (name, heights) in enumerate(bars.items()):
        panel.bar(places - 0.4 + (position + 0.5) * width, heights, width, label=name)
    panel.set_xticks(places, [_name(shape) for shape in shapes], rotation=60, ha="right")
    panel.set(xlabel="Sites x clients x objects", ylabel=measure)
    panel.grid(axis="x", visible=False)
    figure.legend(loc="outside lower center", ncols=len(bars))
    return figure
