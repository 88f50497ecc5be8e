"""Borst, Gupta and Walid: the optimal placement, and Fig. 6 to 8."""

import math
from collections.abc import Iterator

import numpy as np

from controller.placement.cost_optimum import CostOptimum, cost_optimum
from controller.placement.costs import LinkCosts
from controller.placement.instance import Floats, Holdings
from controller.placement.local_greedy import LocalGreedy
from testbed import plots
from testbed.reproduce.experiment import Experiment, Row, Run
from testbed.workloads import zipf_mandelbrot

CITATION = (
    "Borst, Gupta and Walid, Distributed Caching Algorithms for Content Distribution Networks"
)
_LEAVES, _ITEMS, _SLOTS = 10, 10_000, 500
_COSTS = LinkCosts(origin=2, parent=1, peer=1)
_SHARES = zipf_mandelbrot(_ITEMS, 0.8, 10)
_LEAF_GBITS = 0.00625 * 2 * 8
_STARTS = ("full replication", "no replication", "random")
_SAMPLE_EVERY = 1000


def experiments(run: Run) -> Iterator[Experiment]:
    yield _optimal_placement()
    yield _figure_6(run)
    yield _figure_7(run)
    yield _figure_8(run)


def _optimum(demand: Floats = _SHARES, costs: LinkCosts = _COSTS) -> CostOptimum:
    return cost_optimum(demand, _LEAVES, _SLOTS, costs)


def _optimal_placement() -> Experiment:
    rows = []
    for origin_cost in (2, 1):
        best = _optimum(costs=LinkCosts(origin_cost, 1, 1))
        replicated = int(np.count_nonzero(best.replicated > 1 - 1e-9))
        kept = int(np.count_nonzero(best.replicated + best.single > 1 - 1e-9))
        rows.append(Row(f"Last replicated item, c0 = {origin_cost}", 165, replicated, 0))
        rows.append(Row(f"Last item kept, c0 = {origin_cost}", 3515, kept, 0))
    notes = ["The paper states c0 = 2, but its placement is the optimum for c0 = 1."]
    return Experiment("Optimal placement on 10 leaves of 500 slots", rows, notes)


def _link_costs(exponent: float, slots: int, parent_slots: int) -> list[float]:
    """Gbit/s for full replication, none, and the optimum. A parent keeps the next items."""
    demand = zipf_mandelbrot(_ITEMS, exponent, 10) * _LEAF_GBITS
    savings = _COSTS.savings(_LEAVES)
    saved = [
        demand[:kept].sum() * savings[copies, 0]
        + demand[kept:][:parent_slots].sum() * savings[0, 1]
        for kept, copies in ((slots, _LEAVES), (slots * _LEAVES, 1))
    ]
    saved.append(cost_optimum(demand, _LEAVES, slots, _COSTS, parent_slots).saving)
    return [float(_LEAVES * demand.sum() * _COSTS.miss - saving) for saving in saved]


def _figure_6(run: Run) -> Experiment:
    exponents = np.linspace(0.2, 1.6, run.pick(8, 29)).round(2).tolist()
    cases = {
        "(a) Leaves of 200 GB": (100, 0),
        "(b) Leaves of 1 TB": (500, 0),
        "(c) Leaves of 2 TB": (1000, 0),
        "(d) Leaves of 1 TB, parent of 2 TB": (500, 1000),
    }
    figure, panels = plots.figure("Bandwidth cost by steepness of popularity", 2, 2)
    rows = [Row("Cost without caches (Gbit/s)", 3.0, _link_costs(0.8, 0, 0)[2])]
    for panel, (title, sizes) in zip(panels, cases.items(), strict=True):
        run.progress(f"Fig. 6 {title}")
        costs = np.array([_link_costs(exponent, *sizes) for exponent in exponents])
        panel.plot(exponents, costs, label=[*_STARTS[:2], "optimal"])
        panel.set(title=title, xlabel="Zipf exponent", ylabel="Gbit/s", ylim=(0, 3))
        least = float(costs[exponents.index(0.8), 2])
        rows.append(Row(f"{title}: optimal cost at exponent 0.8 (Gbit/s)", None, least))
    panels[0].legend()
    return Experiment("Fig. 6: gains from cooperation", rows, figures={"fig6": figure})


def _first_holdings(start: str, random: np.random.Generator) -> Holdings:
    if start == "full replication":
        return [np.arange(_SLOTS)] * _LEAVES
    if start == "no replication":
        return [np.arange(leaf, _SLOTS * _LEAVES, _LEAVES) for leaf in range(_LEAVES)]
    return [random.choice(_ITEMS, _SLOTS, replace=False) for _ in range(_LEAVES)]


def _requests(count: int, random: np.random.Generator) -> Iterator[tuple[int, tuple[int, int]]]:
    """Each request's number from 1, with its leaf and the rank asked for."""
    leaves, ranks = random.integers(_LEAVES, size=count), random.choice(_ITEMS, count, p=_SHARES)
    return enumerate(zip(leaves.tolist(), ranks.tolist(), strict=True), 1)


def _converge(start: str, new_every: int | None, requests: int, seed: int) -> Floats:
    """Local-Greedy's share of the optimal saving over time, with popularity known."""
    random = np.random.default_rng(seed)
    # Items yet to come have the lowest numbers, so that aging slides the law to the left.
    top = requests // new_every if new_every else 0
    demand = np.concatenate([np.zeros(top), _SHARES])
    caches = LocalGreedy(len(demand), [h + top for h in _first_holdings(start, random)], _COSTS)
    savings = [caches.saving(demand)]
    for number, (leaf, rank) in _requests(requests, random):
        caches.request(leaf, top + rank, demand)
        if number % _SAMPLE_EVERY == 0:
            savings.append(caches.saving(demand))
        if new_every and number % new_every == 0:
            top -= 1
            demand = np.append(demand[1:], 0)
    return np.asarray(np.array(savings) / _optimum().saving)


def _figure_7(run: Run) -> Experiment:
    requests = run.pick(30_000, 100_000)
    cases = {"(a) Static": None, "(b) R = 200": 200, "(c) R = 100": 100, "(d) R = 20": 20}
    figure, panels = plots.figure("Local-Greedy, with a new top item every R requests", 2, 2)
    rows = []
    for panel, (title, new_every) in zip(panels, cases.items(), strict=True):
        run.progress(f"Fig. 7 {title}")
        ratios = np.array([_converge(start, new_every, requests, run.seed) for start in _STARTS])
        times = np.arange(ratios.shape[1]) * _SAMPLE_EVERY
        panel.plot(times, ratios.T, marker="", label=_STARTS)
        panel.set(title=title, xlabel="requests at all leaves", ylabel="share of optimal saving")
        panel.set_ylim(0.5, 1.02)
        if new_every:
            last = float(ratios[:, -5:].mean())
            rows.append(Row(f"Share of the optimum at the end, R = {new_every}", None, last, 3))
            continue
        for count, where in ((3000, "in all"), (3000 * _LEAVES, "per leaf")):
            rows += [
                Row(f"Share after 3,000 requests {where}, from {start}", "0.99 or more", ratio, 3)
                for start, ratio in zip(
                    _STARTS, ratios[:, count // _SAMPLE_EVERY].tolist(), strict=True
                )
            ]
    panels[0].legend()
    return Experiment("Fig. 7: convergence and aging", rows, figures={"fig7": figure})


def _estimate(time_constant: int, requests: int, seed: int) -> Floats:
    """Rows of true savings: Local-Greedy's, and that of the optimum for the same estimates."""
    random = np.random.default_rng(seed)
    caches = LocalGreedy(_ITEMS, _first_holdings("random", random), _COSTS)
    # Ties between estimates must not fall to the lower number, which is the more popular item.
    estimates = random.random(_ITEMS) * 1e-9
    everywhere, once = _COSTS.savings(_LEAVES)[[_LEAVES, 1], 0]
    savings = []
    for number, (leaf, item) in _requests(requests, random):
        # Weighing later requests more is the same as decaying all earlier ones.
        estimates[item] += math.exp(number / time_constant)
        caches.request(leaf, item, estimates)
        if number % (requests // 40) == 0:
            best = _optimum(estimates)
            believed = _SHARES @ (best.replicated * everywhere + best.single * once)
            savings.append((caches.saving(_SHARES), believed))
    return np.asarray(np.array(savings) / _optimum().saving)


def _figure_8(run: Run) -> Experiment:
    requests = run.pick(100_000, 1_000_000)
    constants = run.pick((3000, 30_000), (10_000, 100_000))
    figure, panels = plots.figure("Local-Greedy with geometrically smoothed estimates", 2)
    rows = []
    for panel, constant in zip(panels, constants, strict=True):
        run.progress(f"Fig. 8, T = {constant:,}")
        ratios = _estimate(constant, requests, run.seed)
        labels = ("Local-Greedy", "optimum for the estimates")
        times = np.arange(1, len(ratios) + 1) * (requests // len(ratios))
        panel.plot(times, ratios, marker="", label=labels)
        panel.set(title=f"T = {constant:,} requests", xlabel="requests at all leaves")
        panel.set(ylabel="share of optimal saving", ylim=(0.7, 1.02))
        for label, ratio in zip(labels, ratios[-1].tolist(), strict=True):
            rows.append(Row(f"Share of the optimum, T = {constant:,}: {label}", None, ratio, 3))
    panels[0].legend()
    notes = ["The time constants are ours: the paper's text gives none."]
    return Experiment("Fig. 8: estimated popularity", rows, notes, {"fig8": figure})
