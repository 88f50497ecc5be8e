"""Runs simulations side by side, each in a process of its own."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import cast

from coopcache.errors import CommandError, RunFailed
from testbed.simulator.result import Result
from testbed.simulator.run import Progress

Run = Callable[[Progress], Result]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(runs: Sequence[Run], jobs: int, progress: Progress) -> list[Result]:
    """The processes are forked, which lets them share a long trace's nameless files.

    So the caller must have started no threads, and no gRPC.
    """
    if min(jobs, len(runs)) == 1:
        return [run(progress) for run in runs]
    waiting, results = list(enumerate(runs)), {}
    running: dict[Connection, tuple[int, BaseProcess]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                # From the end, where the slower policies are, so that none is left to run alone.
                number, run = waiting.pop()
                pipe, process = _start(run)
                running[pipe] = number, process
            for pipe in cast(list[Connection], wait(list(running))):
                if isinstance(message := _receive(pipe), int):
                    progress(message)
                    continue
                number, finished = running.pop(pipe)
                results[number] = message
                _end(pipe, finished)
    finally:
        for pipe, (_, unfinished) in running.items():
            _end(pipe, unfinished)
    return [results[number] for number in range(len(runs))]


def _start(run: Run) -> tuple[Connection, BaseProcess]:
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(run, theirs, ours))
    process.start()
    theirs.close()
    return ours, process


def _work(run: Run, pipe: Connection, parents_end: Connection) -> None:
    # Ctrl-C is the parent's to handle. If the parent is gone, the next report ends this process.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    parents_end.close()
    try:
        pipe.send(run(pipe.send))
    except CommandError as error:
        pipe.send(error)


def _receive(pipe: Connection) -> int | Result:
    try:
        message: int | Result | CommandError = pipe.recv()
    except EOFError:
        raise RunFailed(
            "a simulation ended without a result; if memory ran out, lower --jobs"
        ) from None
    if isinstance(message, CommandError):
        raise message
    return message


def _end(pipe: Connection, process: BaseProcess) -> None:
    process.kill()
    process.join()
    pipe.close()
