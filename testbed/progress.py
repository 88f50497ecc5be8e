"""A progress bar on standard error, which becomes occasional lines where that is not a terminal."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from coopcache.text.output import console

Show = Callable[[float, str], None]
"""Takes the share that is done, and what is going on."""
_BAR = 16
_PATIENCE = 30


@contextmanager
def progress_bar(log_every: float) -> Iterator[Show]:
    err = console(stderr=True)
    if not err.is_interactive:
        yield _as_lines(lambda line: err.print(line, soft_wrap=True), log_every)
        return
    text = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(_BAR), TaskProgressColumn(), TimeElapsedColumn(), text)
    with Progress(*columns, console=err, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("", total=1)
        yield lambda done, what: bar.update(task, completed=min(done, 0.999), description=what)


@contextmanager
def counting(what: str, total: int) -> Iterator[Callable[[int], None]]:
    """For work that may take an instant or an hour, and is told of each further part of `total`.

    It starts no thread, so its process may fork. Short work leaves no lines.
    """
    err, done = console(stderr=True), 0
    first = time.monotonic() + _PATIENCE
    log = _as_lines(lambda line: err.print(line, soft_wrap=True), _PATIENCE, first)
    columns = (BarColumn(_BAR), TaskProgressColumn(), TimeRemainingColumn(), TextColumn(what))
    bar = Progress(*columns, console=err, transient=True, auto_refresh=False)
    task, redraw = bar.add_task("", total=total or None), 0.0

    def advance(more: int) -> None:
        nonlocal done, redraw
        done += more
        if not err.is_interactive:
            log(done / total if total else 0, what)
        elif time.monotonic() >= redraw:
            bar.update(task, completed=done, refresh=True)
            redraw = time.monotonic() + 0.25

    with bar if err.is_interactive else nullcontext():
        yield advance


def _as_lines(write: Callable[[str], None], every: float, first: float = 0.0) -> Show:
    next_line = first

    def show(done: float, what: str) -> None:
        nonlocal next_line
        if time.monotonic() >= next_line:
            next_line, done = time.monotonic() + every, min(done, 1)
            write(f"[{'#' * round(done * _BAR):<{_BAR}}] {done:4.0%} {what}")

    return show
