"""Spreads a job over processes, and gathers what they report."""

import multiprocessing
import resource
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait

import uvloop

from coopcache.errors import RunFailed
from testbed.load.driver import REPORT_EVERY, Driver, Job
from testbed.load.tally import Tally, Timeline

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_READY, _STOP, _DONE = "ready", "stop", "done"


@dataclass
class Run:
    job: Job
    processes: int
    tally: Tally = field(default_factory=Tally)
    timeline: Timeline = field(default_factory=Timeline)
    seconds: float = 0.0
    interrupted: bool = False


def run_job(job: Job, processes: int, progress: Callable[[Run], None]) -> Run:
    """SIGINT or SIGTERM ends the run early, and its figures are kept."""
    run = Run(job, processes)
    try:
        with _interruptible(run), _workers(job, processes) as links:
            for link in links:
                link.recv()
            start = time.monotonic()
            for link in links:
                link.send(start)
            _gather(run, links, progress)
    except (EOFError, ConnectionError):
        raise RunFailed("a process of the generator died; was it out of memory?") from None
    return run


def _gather(run: Run, links: list[Connection], progress: Callable[[Run], None]) -> None:
    last_heard = dict.fromkeys(links, 0.0)
    told_to_stop = False
    while last_heard:
        if run.interrupted and not told_to_stop:
            told_to_stop = True
            for link in last_heard:
                with suppress(ConnectionError):
                    link.send(_STOP)
        ready = wait(list(last_heard), timeout=REPORT_EVERY)
        for link in [link for link in last_heard if link in ready]:
            if (message := link.recv()) == _DONE:
                del last_heard[link]
                continue
            seconds, tally = message
            run.timeline.add((last_heard[link] + seconds) / 2, tally)
            run.tally.merge(tally)
            run.seconds, last_heard[link] = max(run.seconds, seconds), seconds
        progress(run)


@contextmanager
def _interruptible(run: Run) -> Iterator[None]:
    def interrupt(*_: object) -> None:
        run.interrupted = True

    before = {number: signal.signal(number, interrupt) for number in _STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _workers(job: Job, count: int) -> Iterator[list[Connection]]:
    context = multiprocessing.get_context("spawn")
    links, processes = [], []
    # Ctrl-C reaches the whole group. Workers inherit the mask, and stop when they are told to.
    # The tracker goes first, because starting it would lift the mask.
    resource_tracker.ensure_running()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        for part in range(count):
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(theirs, job, part, count))
            process.start()
            theirs.close()
            links.append(ours)
            processes.append(process)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield links
    finally:
        for process in processes:
            process.kill()
            process.join()


def _work(link: Connection, job: Job, part: int, parts: int) -> None:
    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    def report(seconds: float, tally: Tally) -> None:
        with suppress(ConnectionError):
            link.send((seconds, tally))
        # The link turns readable when the parent asks for a stop, and also when it dies.
        if link.poll():
            driver.stop()

    driver = Driver(job, report, part, parts)
    with suppress(EOFError, ConnectionError):
        link.send(_READY)
        uvloop.run(driver.run(link.recv()))
        link.send(_DONE)
        # Leaving with a stop request unread would reset the link, and lose the last report.
        while True:
            link.recv()
