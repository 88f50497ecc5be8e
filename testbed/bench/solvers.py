"""`coopcache bench solvers`: the replica-blind programs on large trees, and the design methods."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any

import numpy as np
import typer
from numpy.typing import NDArray
from rich import box
from rich.table import Table

from controller.placement import design, qos
from controller.placement.search import PROVEN_GAP, Search
from coopcache.text.output import JsonFlag, console, print_json
from testbed.plan import solving
from testbed.plan.random_instances import random_design

_TABLE_2 = (3, 200, 10)
_METHODS: dict[str, Callable[[design.Instance, Search], design.Design]] = {
    "exact": design.exact,
    "milp, tightened": partial(design.milp, tightened=True),
    "milp": design.milp,
    "benders": design.benders,
    "mb1": design.mb1,
    "greedy": design.greedy,
}
_Row = dict[str, Any]


def solvers(
    nodes: Annotated[int, typer.Option(min=2, max=200_000, help="In each tree.")] = 10_000,
    instances: Annotated[int, typer.Option(min=1, max=1000, help="For the exact method.")] = 20,
    time_limit: Annotated[
        str, typer.Option(metavar="TIME", help="For each of the other design methods.")
    ] = "8s",
    json: JsonFlag = False,
) -> None:
    """Time the replica-blind programs on large trees, and each design method."""
    seconds = solving.parse_limit(time_limit)
    results = {
        "blind": list(_blind(nodes)),
        "exact_design": [_proofs(instances, own_tastes) for own_tastes in (False, True)],
        "design_methods": [row for own in (False, True) for row in _methods(seconds, own)],
    }
    if json:
        print_json(results)
        return
    _show(f"Replica-blind optimum on {nodes:,} nodes, CPU seconds", results["blind"])
    _show("Proofs by `exact`: 3 sites, 200 clients, 10 objects", results["exact_design"])
    _show(f"Every method on the first instance, for {seconds:g} s", results["design_methods"])


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _trees(nodes: int, rng: np.random.Generator) -> dict[str, NDArray[np.intp]]:
    node = np.arange(1, nodes)
    return {
        "random": rng.integers(node),
        "binary": (node - 1) // 2,
        "star": np.zeros_like(node),
        "caterpillar": (node - 1) // 2 * 2,
        "chain": node - 1,
    }


def _blind(nodes: int) -> Iterator[_Row]:
    rng = np.random.default_rng(1)
    for shape, parents in _trees(nodes, rng).items():
        # Each run gets a new tree, since a tree remembers its order and its depths.
        tree = partial(qos.Tree, np.r_[-1, parents], np.r_[0, rng.uniform(1, 10, nodes - 1)])
        bounds, storage = rng.uniform(0, tree().depth.max(), nodes), rng.uniform(1, 100, nodes)
        programs = {
            "storage": partial(qos.min_storage_cost, tree(), bounds, storage),
            "update": partial(qos.min_update_cost, tree(), bounds),
            "combined": partial(qos.min_combined_cost, qos.Costs(tree(), storage, 0.5), bounds),
        }
        yield {"tree": shape} | {name: _timed(solve)[1] for name, solve in programs.items()}


def _instance(seed: int, own_tastes: bool) -> design.Instance:
    return random_design(np.random.default_rng(seed), *_TABLE_2, own_tastes=own_tastes).instance


def _proofs(instances: int, own_tastes: bool) -> _Row:
    times, proven = [], 0
    for seed in range(instances):
        search = Search(60)
        times.append(_timed(partial(design.exact, _instance(seed, own_tastes), search))[1])
        proven += search.gap <= PROVEN_GAP
    return {
        "ranking": _ranking(own_tastes),
        "instances": instances,
        "proven": proven,
        "median_seconds": float(np.median(times)),
        "most_seconds": max(times),
    }


def _methods(seconds: float, own_tastes: bool) -> Iterator[_Row]:
    optimum, exact_time = _timed(partial(design.exact, _instance(0, own_tastes)))
    for name, method in _METHODS.items():
        console(stderr=True).print(f"{name}, {_ranking(own_tastes)} ranking", style="dim")
        search = Search(seconds)
        answer, took = _timed(partial(method, _instance(0, own_tastes), search))
        yield {
            "ranking": _ranking(own_tastes),
            "method": name,
            "seconds": took,
            "times_exact": took / exact_time,
            "gap_percent": 100 * search.gap,
            "over_optimum_percent": 100 * (answer.cost / optimum.cost - 1),
        }


def _ranking(own_tastes: bool) -> str:
    return "own" if own_tastes else "shared"


def _show(title: str, rows: list[_Row]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for key, value in rows[0].items():
        heading = key.replace("_percent", ", %").replace("_", " ").capitalize()
        table.add_column(heading, justify="left" if isinstance(value, str) else "right")
    for row in rows:
        table.add_row(*(f"{v:.3f}" if isinstance(v, float) else str(v) for v in row.values()))
    console().print(f"\n{title}\n")
    console().print(table)
