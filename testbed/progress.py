"""A progress bar on standard error, which becomes occasional lines where that is not a terminal."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from coopcache.text.output import console

Show = Callable[[float, str], None]
"""Takes the share that is done, and what is going on."""
_BAR = 16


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


def _as_lines(write: Callable[[str], None], every: float) -> Show:
    next_line = 0.0

    def show(done: float, what: str) -> None:
        nonlocal next_line
        if time.monotonic() >= next_line:
            next_line, done = time.monotonic() + every, min(done, 1)
            write(f"[{'#' * round(done * _BAR):<{_BAR}}] {done:4.0%} {what}")

    return show
