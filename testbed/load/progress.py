"""Shows a run as it goes: a bar on a terminal, and a line now and then in a log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from coopcache.text.units import format_rate
from testbed.load.tables import format_seconds
from testbed.load.workers import Run
from testbed.progress import progress_bar


@contextmanager
def live_progress() -> Iterator[Callable[[Run], None]]:
    with progress_bar(log_every=10) as show:

        def update(run: Run) -> None:
            job, tally, step = run.job, run.tally, run.timeline.step
            by_count = tally.views / job.count if job.count else 0
            by_time = run.seconds / job.duration if job.duration else 0
            text = f"{tally.requests:,} done, {tally.errors:,} failed"
            if latest := run.timeline.slots.get(int(run.seconds // step) - 1):
                slowest = format_seconds(latest.first_byte.quantile(0.99))
                text += f", {format_rate(latest.body_bytes / step)}, p99 {slowest}"
            show(max(by_count, by_time), text)

        yield update
