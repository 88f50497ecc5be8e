"""`coopcache bench policies`: the adaptive policy against every other, on every kind of demand."""

from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.table import Table

from coopcache.text.output import JsonFlag, console, print_json, printable
from testbed.options import require_within
from testbed.progress import counting
from testbed.requests import Requests
from testbed.simulator import BASELINES, Scenario, simulate
from testbed.simulator.options import check_plot
from testbed.simulator.oracle import simulate_oracle
from testbed.simulator.scenario import CEILING
from testbed.traces import load_trace
from testbed.workloads import Workload, generate

_PLANNERS = ("pa", "local-greedy")
_POLICIES = (*BASELINES, *_PLANNERS, "adaptive", CEILING)
_ORACLE = "pa-true-popularity"
_CAPACITIES = (0.003, 0.01, 0.05)
_ICCB_SHARES = (0.1, 0.25, 1.0)
# In points of byte hit ratio. Less is within what another seed changes.
_NOTICEABLE = 1.0


@dataclass(frozen=True)
class Cell:
    demand: str
    capacity_share: float
    iccb_share: float
    ratios: dict[str, float]
    """Byte hit ratio by policy."""
    is_trace: bool

    def best(self, names: Sequence[str]) -> str:
        return max(names, key=self.ratios.__getitem__)

    def lead(self, others: Sequence[str]) -> float:
        return 100 * (self.ratios["adaptive"] - self.ratios[self.best(others)])

    @property
    def of_oracle(self) -> float | None:
        return self.ratios["adaptive"] / self.ratios[_ORACLE] if _ORACLE in self.ratios else None

    @property
    def is_short(self) -> bool:
        return self.lead((*BASELINES, *_PLANNERS)) < -_NOTICEABLE


def policies(
    full: Annotated[
        bool, typer.Option("--full", help="Nine cells for each demand, not one.")
    ] = False,
    trace: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A further demand; repeatable.")
    ] = None,
    seed: int = 1,
    processes: Annotated[int, typer.Option(min=1, max=256)] = 2,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the results.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Simulate every policy on steady, aging and video-like demand, and on traces."""
    require_within("--seed", seed, 0, 2**63 - 1)
    if plot:
        check_plot(plot)
    demands: list[tuple[str, Workload | Requests]] = [(w.kind, w) for w in workloads(seed)]
    demands += [(printable(path.stem), load_trace(path, None, 2**20)) for path in trace or ()]
    grid = [(c, share) for c in _CAPACITIES for share in _ICCB_SHARES] if full else [(0.01, 0.25)]
    jobs: list[Callable[[], Cell]] = [
        partial(run_cell, name, demand, *point) for name, demand in demands for point in grid
    ]
    cells = []
    with (
        ProcessPoolExecutor(processes, get_context("spawn")) as pool,
        counting("simulating", len(jobs)) as progress,
    ):
        try:
            for future in [pool.submit(job) for job in jobs]:
                cells.append(future.result())
                progress(1)
        finally:
            pool.shutdown(cancel_futures=True)
    if as_json:
        print_json({"cells": [_as_json(cell) for cell in cells]})
    else:
        console().print(table(cells))
    if plot:
        draw(cells, plot)


def workloads(seed: int) -> list[Workload]:
    """Zipf demand has the shape of 20,000 objects at shift 50, at a quarter of the scale."""
    return [
        Workload("steady", 150_000, objects=5000, shift=12.5, seed=seed),
        Workload("aging", 150_000, objects=5000, shift=12.5, seed=seed),
        Workload("video", 60_000, sites=7, size=4 * 2**20, seed=seed),
    ]


def run_cell(
    name: str, demand: Workload | Requests, capacity_share: float, iccb_share: float
) -> Cell:
    if isinstance(demand, Requests):
        requests, catalogue = demand, int(demand.object_sizes.sum())
    else:
        requests = generate(demand)
        # Aging retires an object for each new one, so its catalogue keeps its first size.
        is_video = demand.kind == "video"
        catalogue = int(requests.object_sizes.sum()) if is_video else demand.objects * demand.size
    scenario = Scenario(_with_headers(capacity_share * catalogue), iccb_share)
    ratios = {policy: simulate(requests, policy, scenario).byte_hit_ratio for policy in _POLICIES}
    if isinstance(demand, Workload) and demand.kind == "steady":
        ratios[_ORACLE] = simulate_oracle(demand, scenario).byte_hit_ratio
    return Cell(name, capacity_share, iccb_share, ratios, isinstance(demand, Requests))


def table(cells: Sequence[Cell]) -> Table:
    made = Table(
        title="Byte hit ratio, %",
        caption="The best baseline and planner of each cell; --json has all. "
        "* marks a cell in which adaptive trails by over a point.",
        box=box.SIMPLE_HEAD,
        padding=0,
    )
    made.add_column("demand", max_width=7, no_wrap=True)
    headings = ("cache", "ICCB", "baseline", "", "planner", "adaptive", "lead", "pooled\nBelady")
    for heading in (*headings, "of\noracle", ""):
        made.add_column(heading, justify="right")
    for cell in cells:
        baseline = cell.best(BASELINES)
        shown = (baseline, cell.best(_PLANNERS), "adaptive")
        made.add_row(
            cell.demand,
            f"{100 * cell.capacity_share:g}%",
            f"{100 * cell.iccb_share:g}%",
            baseline.replace("independent", "indep."),
            *(f"{100 * cell.ratios[policy]:.1f}" for policy in shown),
            f"{cell.lead(shown[:2]):+.1f}",
            f"{100 * cell.ratios[CEILING]:.1f}",
            "" if cell.of_oracle is None else f"{100 * cell.of_oracle:.1f}",
            "*" if cell.is_short else "",
        )
    return made


def draw(cells: Sequence[Cell], path: Path) -> None:
    """The cells with 1% caches, as bars by ICCB. Each bar is the best policy of its family."""
    from testbed import plots

    families = {
        "LRU": (_baselines("lru"), "#BBBBBB"),
        "S3-FIFO": (_baselines("s3fifo"), "#888888"),
        "W-TinyLFU": (_baselines("tinylfu"), "#444444"),
        "pa or local-greedy": (_PLANNERS, plots.COLORS[0]),
        "adaptive": (("adaptive",), plots.COLORS[1]),
    }
    demands = list(dict.fromkeys(cell.demand for cell in cells))
    title = "Bytes kept off the origin, with 1% of the catalogue at each edge"
    columns = min(len(demands), 3)
    rows = -(-len(demands) // columns)
    figure, panels = plots.figure(title, columns, rows)
    figure.set_size_inches(9.5, 1 + 2.5 * rows)
    width = 0.85 / len(families)
    for panel, demand in zip(panels, demands, strict=False):
        shown = [cell for cell in cells if (cell.demand, cell.capacity_share) == (demand, 0.01)]
        for place, (label, (names, color)) in enumerate(families.items()):
            offset = (place - (len(families) - 1) / 2) * width
            heights = [100 * cell.ratios[cell.best(names)] for cell in shown]
            bars = panel.bar(
                [at + offset for at in range(len(shown))], heights, width, color=color, label=label
            )
            if label == "adaptive":
                panel.bar_label(bars, fmt="%.0f", fontsize=9)
        ceiling = 100 * shown[0].ratios[CEILING]
        panel.axhline(ceiling, color="black", ls="--", lw=1, marker="", label="pooled Belady")
        panel.set_xticks(range(len(shown)), [f"{100 * cell.iccb_share:g}%" for cell in shown])
        panel.set_title(plots.plain(demand if shown[0].is_trace else f"{demand} demand"))
        panel.grid(visible=False, axis="x")
        panel.set_ylim(0, max(1.15 * ceiling, 1))
    for panel in panels[len(demands) :]:
        panel.remove()
    for panel in panels[::columns]:
        panel.set_ylabel("byte hit ratio, %")
    for panel in panels[len(demands) - columns : len(demands)]:
        panel.set_xlabel("ICCB, as a share of a site's demand")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    plots.save(figure, path)


def _baselines(cache: str) -> tuple[str, ...]:
    return tuple(name for name in BASELINES if name.endswith(cache))


def _with_headers(capacity: float) -> int:
    """A little more, so that room for 50 chunks holds 50 with their headers, not 49."""
    return round(capacity * 1.001)


def _as_json(cell: Cell) -> dict[str, object]:
    return {
        "demand": cell.demand,
        "capacity_share": cell.capacity_share,
        "iccb_share": cell.iccb_share,
        "byte_hit_ratio": cell.ratios,
        "short": cell.is_short,
    }
