"""`coopcache bench placement`: the time and memory of planning a large cluster."""

import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict, dataclass
from json import loads
from pathlib import Path
from statistics import median
from typing import Annotated, TypeVar

import numpy as np
import typer
from rich import box
from rich.table import Table

from controller.planner import ALGORITHMS, make_plans
from controller.popularity import Demand
from coopcache.config import PolicyName
from coopcache.errors import BadInput, RunFailed
from coopcache.model.planning import Member
from coopcache.text.output import JsonFlag, console, print_json
from testbed.workloads import zipf_mandelbrot

_CHUNK = 2**20
_REQUESTS_PER_CHUNK = 50
_REQUEST_RATE = 10_000.0
_TURNS = 7
_T = TypeVar("_T")


@dataclass(frozen=True)
class Case:
    name: str
    stored: float
    """All caches together, as a share of the catalogue."""
    iccb_share: float
    unequal: bool = False


_CASES = (
    Case("scarce ICCB", 1.0, 0.25),
    Case("ample ICCB", 1.0, 2.0),
    Case("unequal nodes and sizes", 0.5, 0.5, unequal=True),
)


@dataclass(frozen=True)
class Result:
    case: str
    first_plan_seconds: float
    next_plan_seconds: float
    sort_seconds: float
    """The peer: Python's sorted() on the same counts."""
    peak_megabytes: float
    copies: int
    loans: int
    moved: int
    hit_ratio: float


def placement(
    chunks: Annotated[int, typer.Option(min=1000, max=20_000_000)] = 1_000_000,
    nodes: Annotated[int, typer.Option(min=1, max=1000)] = 100,
    policy: Annotated[PolicyName, typer.Option(metavar="NAME", help=", ".join(ALGORITHMS))] = "pa",
    json: JsonFlag = False,
    against: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="A checkout of another release, to time in turns."),
    ] = None,
) -> None:
    """Time the controller's planner, from a snapshot of demand to every edge's finished plan."""
    if policy not in ALGORITHMS:
        raise BadInput(f"--policy: {policy} plans no placement; use {', '.join(ALGORITHMS)}")
    if against:
        options = [f"--policy={policy}", f"--chunks={chunks}", f"--nodes={nodes}"]
        _compare(against.resolve(), options, json)
        return
    results = []
    for case in _CASES:
        # A process for each case, so that the peak memory is that case's own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            try:
                results.append(pool.submit(_measure, case, policy, chunks, nodes).result())
            except (BrokenProcessPool, MemoryError):
                raise RunFailed("the planner ran out of memory; use fewer --chunks") from None
    if json:
        rows = [asdict(result) for result in results]
        print_json({"policy": policy, "chunks": chunks, "nodes": nodes, "cases": rows})
    else:
        _show(f"{policy}: {chunks:,} chunks on {nodes} nodes", results)


def _compare(other: Path, options: list[str], json: bool) -> None:
    if not (other / "controller" / "planner.py").is_file():
        raise BadInput(f"--against: {other} is not a checkout of coopcache; make one with git")
    ours = Path(__file__).parents[2]
    turns = [(_run_in(ours, options), _run_in(other, options)) for _ in range(_TURNS)]
    ratios = {
        case.name: {
            plan: median(new[number][key] / old[number][key] for new, old in turns)
            for plan, key in (("first", "first_plan_seconds"), ("next", "next_plan_seconds"))
        }
        for number, case in enumerate(_CASES)
    }
    if json:
        print_json({"ratios": ratios, "turns": [{"this": n, "other": o} for n, o in turns]})
        return
    title = f"CPU time as a share of the other's; median of {_TURNS} turns"
    table = Table("", "First plan", "Next plan", title=title, box=box.SIMPLE_HEAD)
    for name, ratio in ratios.items():
        table.add_row(name, *(f"{value:.2f}" for value in ratio.values()))
    console().print(table)


def _run_in(tree: Path, options: list[str]) -> list[dict[str, float]]:
    command = [sys.executable, "-P", "-m", "coopcache", "bench", "placement", "--json", *options]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    if run.returncode:
        raise RunFailed(f"the benchmark failed in {tree}: {run.stderr.strip()[-300:]}")
    return list(loads(run.stdout)["cases"])


def _measure(case: Case, policy: PolicyName, chunks: int, nodes: int) -> Result:
    random = np.random.default_rng(1)
    ids = np.sort(random.integers(0, 2**64, chunks, np.uint64))
    shares = random.permutation(zipf_mandelbrot(chunks, 0.75, 50))
    sizes = np.full(chunks, _CHUNK)
    room, traffic, links = np.ones((3, nodes))
    if case.unequal:
        sizes = np.where(random.random(chunks) < 0.3, random.integers(4096, _CHUNK, chunks), sizes)
        room, traffic, links = random.uniform(0.4, 1.6, (3, nodes))
    capacity = room * case.stored * sizes.sum() / nodes
    iccb = links * case.iccb_share * _REQUEST_RATE * (shares @ sizes) / nodes
    members = [Member(f"e{n}", int(capacity[n]), iccb[n], iccb[n], peer="-") for n in range(nodes)]
    weights = {
        member.name: part for member, part in zip(members, traffic / traffic.sum(), strict=True)
    }

    def observe() -> Demand:
        counts = 1.0 + random.poisson(shares * chunks * _REQUESTS_PER_CHUNK)
        return Demand(ids, sizes, counts, _REQUEST_RATE, counts, weights)

    # For the next plan all counts are drawn afresh, and a tenth of the chunks trade popularity.
    before = observe()
    changed = random.choice(chunks, chunks // 10, replace=False)
    shares[changed] = shares[np.roll(changed, 1)]
    after = observe()
    sorting = _timed(lambda: len(sorted(before.counts.tolist())))[0]
    first_seconds, first = _timed(lambda: make_plans(policy, before, members, {}, 1))
    next_seconds, second = _timed(lambda: make_plans(policy, after, members, first, 2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Result(
        case.name,
        first_seconds,
        next_seconds,
        sorting,
        peak * (1 if sys.platform == "darwin" else 1024) / 1e6,
        sum(len(plan.keep) for plan in second.edges.values()),
        sum(len(plan.borrow) for plan in second.edges.values()),
        second.churn,
        second.hit_ratio,
    )


def _timed(work: Callable[[], _T]) -> tuple[float, _T]:
    started = time.process_time()
    result = work()
    return max(time.process_time() - started, 1e-6), result


def _show(title: str, results: list[Result]) -> None:
    table = Table("", *(result.case for result in results), title=title, box=box.SIMPLE_HEAD)
    for column in table.columns[1:]:
        column.justify = "right"
    rows: dict[str, Callable[[Result], str]] = {
        "First plan, CPU s": lambda result: f"{result.first_plan_seconds:.2f}",
        "Next plan, CPU s": lambda result: f"{result.next_plan_seconds:.2f}",
        "Next plan / sorted(counts)": lambda r: f"{r.next_plan_seconds / r.sort_seconds:.1f}",
        "Peak memory, MB": lambda result: f"{result.peak_megabytes:.0f}",
        "Copies kept": lambda result: f"{result.copies:,}",
        "Loans listed": lambda result: f"{result.loans:,}",
        "Copies moved by next plan": lambda result: f"{result.moved:,}",
        "Predicted byte hit ratio": lambda result: f"{result.hit_ratio:.3f}",
    }
    for label, cell in rows.items():
        table.add_row(label, *map(cell, results))
    console().print(table)
