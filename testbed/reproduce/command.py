"""`coopcache reproduce`: the papers' experiments, our figures beside the printed ones."""

import importlib
import os
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from coopcache.errors import BadInput
from coopcache.text.output import JsonFlag, console, print_json
from testbed import plots
from testbed.reproduce.experiment import Experiment, Run

PAPERS = ("devi", "borst", "kawabata", "tang", "bektas")


def reproduce(
    papers: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PAPER]...", help=f"Of {', '.join(PAPERS)}. Default: all."),
    ] = None,
    paper_size: Annotated[
        bool, typer.Option("--paper-size", help="Run at the paper's size, which can take hours.")
    ] = False,
    samples: Annotated[
        int | None,
        typer.Option(
            min=1, max=100_000, help="Random instances for each figure of tang and bektas."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**31, help="Of every random choice.")] = 1,
    out: Annotated[Path, typer.Option(help="The folder for plots.")] = Path("plots"),
    json: JsonFlag = False,
) -> None:
    """Rerun the papers' experiments, and print our figures beside the printed ones."""
    chosen = _choose(papers or list(PAPERS))
    _prepare(out)
    errors = console(stderr=True)
    run = Run(paper_size, seed, lambda step: errors.print(step, style="dim"), samples)
    results: dict[str, Any] = {}
    for paper in chosen:
        module = importlib.import_module(f"testbed.reproduce.{paper}")
        results[paper] = {"citation": module.CITATION, "experiments": []}
        if not json:
            console().print(f"\n{module.CITATION}", style="bold")
        for experiment in module.experiments(run):
            saved = [
                plots.save(figure, out / f"{paper}-{name}.png")
                for name, figure in experiment.figures.items()
            ]
            results[paper]["experiments"].append(_as_json(experiment, saved))
            if not json:
                _show(experiment, saved)
    if json:
        print_json({"size": run.pick("quick", "paper"), "seed": seed, "papers": results})


def _choose(names: list[str]) -> list[str]:
    for name in names:
        if name.lower() not in PAPERS:
            raise BadInput(f"{name!r} is not one of the papers; use {', '.join(PAPERS)}")
    return list(dict.fromkeys(name.lower() for name in names))


def _prepare(folder: Path) -> None:
    """Fails now, not after an hour's work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"--out: {folder} cannot be made a folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise BadInput(f"--out: {folder} cannot be written; choose another folder")


def _as_json(experiment: Experiment, saved: list[Path]) -> dict[str, Any]:
    return {
        "title": experiment.title,
        "rows": [
            {"measure": row.measure, "printed": row.printed, "ours": row.ours}
            for row in experiment.rows
        ],
        "notes": list(experiment.notes),
        "plots": [str(path) for path in saved],
    }


def _show(experiment: Experiment, saved: list[Path]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    table.add_column("Measure")
    table.add_column("Printed", justify="right")
    table.add_column("Ours", justify="right")
    for row in experiment.rows:
        table.add_row(row.measure, _cell(row.printed, row.digits), _cell(row.ours, row.digits))
    out = console()
    out.print(f"\n{experiment.title}\n")
    out.print(table)
    for line in (*experiment.notes, *(f"Plot: {path}" for path in saved)):
        out.print(line)


def _cell(value: float | str | None, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}f}"
    return "-" if value is None else str(value)
