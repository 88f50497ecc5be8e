"""Tang and Xu's Fig. 2 and 3: the greedy heuristics against the LP bound, on Waxman networks."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from controller.placement.qos import AwareProblem, Costs, greedy_delete, greedy_insert
from controller.placement.qos.exact import integer_program, lp_bound
from testbed import plots
from testbed.plan.random_instances import waxman
from testbed.reproduce.experiment import Experiment, Row, Run

CITATION = 'Tang and Xu, "On Replica Placement for QoS-Aware Content Distribution"'

_MEAN_BOUNDS = {
    "constant": (100, 400, 700, 1000, 1400, 2000),
    "uniform": (100, 400, 1000, 3000, 10_000, 30_000),
}
_PRINTED_WORST = {"constant": (30.0, 19.0), "uniform": (5.0, 3.0)}
_PRINTED_AT_500 = {"constant": 1.37, "uniform": 1.12}
_SIZES = (20, 50, 100, 200, 500)
_FIG3_BOUND = 1000

_Ratios = dict[str, float]
"""By heuristic: its mean cost over the mean LP bound."""


def experiments(run: Run) -> Iterator[Experiment]:
    samples = run.samples or run.pick(3, 1000)
    yield _by_bound(run, samples)
    yield _by_size(run, samples)


def _by_bound(run: Run, samples: int) -> Experiment:
    figure, panels = plots.figure("Tang and Xu, Fig. 2: 100 nodes", columns=2)
    rows = _network_rows(run)
    for panel, (kind, means) in zip(panels, _MEAN_BOUNDS.items(), strict=True):
        points = [measure(run, samples, 100, kind, mean, backtracks=(0, 1)) for mean in means]
        _draw(panel, kind, "Mean bound q", means, points)
        for backtrack, printed in enumerate(_PRINTED_WORST[kind]):
            name = f"{backtrack}-Better-Greedy"
            worst = 100 * (max(point[name] for point in points) - 1)
            rows.append(
                Row(f"{name}, {kind} bounds: most above the LP bound, %", printed, worst, 1)
            )
        hardest = means[int(np.argmax([point["1-Better-Greedy"] for point in points]))]
        label = f"The optimum, {kind} bounds, q = {hardest}: above the LP bound, %"
        rows.append(Row(label, None, _optimum_over_bound(run, samples, kind, hardest), 1))
    notes = [
        f"Mean cost over mean LP bound. Networks: {samples} (printed: 1000). With few, the worst "
        "point scatters widely; --samples adds more."
    ]
    return Experiment("Fig. 2: cost as the bounds loosen", rows, notes, {"fig2": figure})


def _by_size(run: Run, samples: int) -> Experiment:
    figure, panels = plots.figure(f"Tang and Xu, Fig. 3: q = {_FIG3_BOUND}", columns=2)
    most_backtracking = run.pick(100, 200)
    rows = []
    for panel, (kind, printed) in zip(panels, _PRINTED_AT_500.items(), strict=True):
        points = [
            measure(run, samples, n, kind, _FIG3_BOUND, (0, 1) if n <= most_backtracking else (0,))
            for n in _SIZES
        ]
        _draw(panel, kind, "Nodes", _SIZES, points)
        for nodes, point in zip(_SIZES, points, strict=True):
            label = f"0-Better-Greedy over the LP bound, {kind} bounds, {nodes} nodes"
            rows.append(Row(label, printed if nodes == 500 else None, point["0-Better-Greedy"]))
    notes = [f"The paper's text gives no q for this figure; ours is {_FIG3_BOUND}, at every size."]
    return Experiment("Fig. 3: cost as the network grows", rows, notes, {"fig3": figure})


def measure(
    run: Run, samples: int, nodes: int, kind: str, mean_bound: float, backtracks: Sequence[int]
) -> _Ratios:
    run.progress(f"tang: {nodes} nodes, {kind} bounds, q = {mean_bound}")
    totals: dict[str, float] = {}
    bound = 0.0
    for sample in range(samples):
        problem = _problem(np.random.default_rng([run.seed, sample]), nodes, kind, mean_bound)
        bound += lp_bound(problem)
        for level in backtracks:
            insert, delete = greedy_insert(problem, level).cost, greedy_delete(problem, level).cost
            costs = {"Greedy-Insert": insert, "Greedy-Delete": delete}
            for name, cost in (costs | {"Better-Greedy": min(insert, delete)}).items():
                totals[f"{level}-{name}"] = totals.get(f"{level}-{name}", 0.0) + cost
    # With a bound of 0 no replica is needed, and no heuristic places one.
    return {name: total / bound if bound else 1.0 for name, total in totals.items()}


def _optimum_over_bound(run: Run, samples: int, kind: str, mean_bound: float) -> float:
    """In percent: the part of a heuristic's distance that is the bound's own weakness."""
    optimum = bound = 0.0
    for sample in range(samples):
        problem = _problem(np.random.default_rng([run.seed, sample]), 100, kind, mean_bound)
        optimum += integer_program(problem).cost
        bound += lp_bound(problem)
    return 100 * (optimum / bound - 1) if bound else 0.0


def _problem(rng: np.random.Generator, nodes: int, kind: str, mean_bound: float) -> AwareProblem:
    network = waxman(rng, nodes)
    tree = network.shortest_path_tree(int(rng.integers(nodes)))
    spread = np.ones(nodes) if kind == "constant" else rng.uniform(0, 2, nodes)
    costs = Costs(tree, np.full(nodes, 1000.0), alpha=0.5, update_rate=1.0)
    return AwareProblem(network.within(mean_bound * spread), costs)


def _network_rows(run: Run) -> list[Row]:
    rng = np.random.default_rng(run.seed)
    lengths = [waxman(rng).link_lengths for _ in range(50)]
    return [
        Row("Links in a network", 280, float(np.mean([len(some) for some in lengths])), 0),
        Row("Length of a link", 450, float(np.concatenate(lengths).mean()), 0),
    ]


def _draw(panel: Axes, kind: str, x_label: str, xs: Sequence[int], points: list[_Ratios]) -> None:
    for position, name in enumerate(points[0]):
        known = [(x, point[name]) for x, point in zip(xs, points, strict=True) if name in point]
        style = "-" if position < 3 else "--"
        panel.plot(*np.transpose(known), style, color=plots.COLORS[position % 3], label=name)
    panel.set(title=f"{kind.capitalize()} bounds", xlabel=x_label, ylabel="Cost / LP bound")
    panel.set_xscale("log")
    panel.set_xticks(xs, [str(x) for x in xs])
    panel.minorticks_off()
    panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2)
