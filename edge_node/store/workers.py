"""Threads for disk work. A job costs a fraction of what `run_in_executor` charges."""

import asyncio
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_Job = tuple[asyncio.Future[Any], Callable[..., Any], tuple[Any, ...], float]


class Workers:
    """With one thread, jobs run in the order given, even if their callers are cancelled."""

    def __init__(self, threads: int) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._working_on_since: float | None = None
        self._threads = [threading.Thread(target=self._work, daemon=True) for _ in range(threads)]
        for thread in self._threads:
            thread.start()

    @property
    def lag(self) -> float:
        """With one thread: how long ago the job in hand was asked for."""
        since = self._working_on_since
        return time.monotonic() - since if since else 0

    def run(self, function: Callable[..., _Result], *arguments: Any) -> asyncio.Future[_Result]:
        future = self._loop.create_future()
        self._jobs.put((future, function, arguments, time.monotonic()))
        return future

    def close(self) -> None:
        """Lets the queued jobs finish."""
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join(timeout=5)

    def _work(self) -> None:
        while job := self._jobs.get():
            future, function, arguments, self._working_on_since = job
            try:
                self._loop.call_soon_threadsafe(_settle, future, function(*arguments), None)
            except Exception as error:
                self._loop.call_soon_threadsafe(_settle, future, None, error)
            self._working_on_since = None
            # An idle thread must not keep a chunk's memory or file alive.
            del job, future, function, arguments


def _settle(future: asyncio.Future[Any], result: Any, error: Exception | None) -> None:
    if future.done():
        return
    if error:
        future.set_exception(error)
    else:
        future.set_result(result)
