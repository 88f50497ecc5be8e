"""Runs one process's share of the views, in an open or a closed loop."""

import asyncio
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from testbed.load.client import Client
from testbed.load.follower import Follower
from testbed.load.playback import Behaviour
from testbed.load.schedule import View, joins, views
from testbed.load.tally import Tally
from testbed.load.viewer import Viewer
from testbed.origin.live import Stream
from testbed.requests import Requests
from testbed.workloads import Workload

REPORT_EVERY = 0.25
_TICK = 0.01
_BURST = 32
"""Overdue views that are started before replies get their turn."""
_GRACE = 1.0
_PAUSE_AFTER_ERROR = 0.05


@dataclass(frozen=True)
class Job:
    demand: Workload | Requests | Stream
    targets: Sequence[str]
    """The URL of each site."""
    speed: float | None = 1.0
    """Open loop, this many times faster than the demand's own clock. None is a closed loop."""
    concurrency: int = 64
    """The viewers of a closed loop; in an open loop, the most views under way."""
    count: int | None = None
    duration: float | None = None
    behaviour: Behaviour = field(default_factory=Behaviour)
    timeout: float = 30.0
    ca: Path | None = None


class Driver:
    """`report` receives the time since the start, and what happened since its last call."""

    def __init__(
        self, job: Job, report: Callable[[float, Tally], None], part: int = 0, parts: int = 1
    ) -> None:
        self._job, self._report = job, report
        self._concurrency = len(range(part, job.concurrency, parts))
        self._views: Iterator[View] = (
            joins(job.demand, len(job.targets), part, parts)
            if isinstance(job.demand, Stream)
            else views(job.demand, part, parts)
        )
        if job.count is not None:
            self._views = itertools.islice(self._views, len(range(part, job.count, parts)))
        self._stop = asyncio.Event()

    def stop(self) -> None:
        self._stop.set()

    async def run(self, start: float) -> None:
        """`start` is a reading of time.monotonic, the same in every process."""
        self._start, self._cpu = start, time.process_time()
        self._client = Client(self._job.timeout, self._job.ca)
        work = asyncio.create_task(self._open_loop() if self._job.speed else self._closed_loop())
        ticker = asyncio.create_task(self._keep_reporting())
        for task in (work, ticker):
            task.add_done_callback(lambda _: self.stop())
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stop.wait(), self._job.duration)
            self.stop()
            await asyncio.wait([work], timeout=_GRACE)
        finally:
            ticker.cancel()
            work.cancel()
            await asyncio.wait([work, ticker])
            await self._client.close()
        for task in (work, ticker):
            if not task.cancelled():
                task.result()
        self._flush()

    async def _open_loop(self) -> None:
        room = asyncio.Semaphore(self._concurrency)
        full_until = 0.0
        async with asyncio.TaskGroup() as group:
            for turn, view in enumerate(self._views):
                offset = view.due / (self._job.speed or 1)
                if self._job.duration and offset >= self._job.duration:
                    await self._stop.wait()
                    return
                due = self._start + offset
                if turn % _BURST == 0:
                    await asyncio.sleep(0)
                # Timers have millisecond steps, and a view that began early would look too fast.
                while (early := due - time.monotonic()) > 0 and not self._stop.is_set():
                    await asyncio.sleep(min(max(early, 0.001), 0.1))
                was_full = room.locked()
                await room.acquire()
                if self._stop.is_set():
                    return
                full_until = time.monotonic() if was_full else full_until
                if due < full_until:
                    self._client.tally.held_back += 1
                else:
                    self._client.tally.start_lag.add(time.monotonic() - due)
                group.create_task(self._watch(view, due)).add_done_callback(
                    lambda _: room.release()
                )

    async def _closed_loop(self) -> None:
        async def one_after_another() -> None:
            while not self._stop.is_set() and (view := next(self._views, None)):
                if not await self._watch(view, time.monotonic()):
                    await asyncio.sleep(_PAUSE_AFTER_ERROR)

        async with asyncio.TaskGroup() as group:
            for _ in range(self._concurrency):
                group.create_task(one_after_another())

    async def _watch(self, view: View, due: float) -> bool:
        job, target = self._job, self._job.targets[view.site]
        try:
            if isinstance(job.demand, Stream):
                return await Follower(self._client, target, job.demand).watch(
                    due, self._stop.is_set
                )
            return await Viewer(self._client, target, view, job.behaviour).watch(due)
        except asyncio.CancelledError:
            self._client.tally.cut_short += 1
            raise

    async def _keep_reporting(self) -> None:
        reports = 0
        while True:
            expected = time.monotonic() + _TICK
            await asyncio.sleep(_TICK)
            now = time.monotonic()
            # One long freeze stands for all the ticks that it swallowed.
            self._client.tally.loop_lag.add(now - expected, 1 + int((now - expected) / _TICK))
            if (due := int((now - self._start) / REPORT_EVERY)) > reports:
                reports = due
                self._flush()

    def _flush(self) -> None:
        tally, self._client.tally = self._client.tally, Tally()
        cpu = time.process_time()
        tally.cpu_seconds, self._cpu = cpu - self._cpu, cpu
        self._report(time.monotonic() - self._start, tally)
