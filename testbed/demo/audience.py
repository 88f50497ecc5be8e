"""The demo's viewers, and how far they have come."""

import threading
import time
from collections.abc import Callable

from coopcache.errors import RunFailed
from testbed.launcher import Launcher
from testbed.load import Tally, replay
from testbed.progress import Show
from testbed.requests import Requests

RATE = 250
FIRST_RUN = 0.75
"""Its part of the progress bar."""
_IN_FLIGHT = 16


class Audience:
    def __init__(self, requests: Requests, stop: threading.Event, show: Show) -> None:
        self._requests, self._stop, self._show = requests, stop, show

    def watch_for(self, cluster: Launcher, first: int, seconds: float) -> int:
        """Takes half of the requests, or as many as a slow machine manages, and returns the end."""
        half = len(self._requests) // 2
        start, base = time.monotonic(), 0.5 if first else 0.0

        def show(_: int) -> None:
            done = base + min(1, (time.monotonic() - start) / seconds) / 2
            self._show(done * FIRST_RUN, "viewers at cooperating caches")

        for begin in range(first, first + half, RATE):
            end = min(begin + RATE, first + half)
            self.watch(cluster, self._requests.part(begin, end), 1.0, show)
            if time.monotonic() - start > 1.1 * seconds:
                break
        return end

    def repeat(self, cluster: Launcher, first: int, end: int, total: int) -> None:
        """Unpaced, since the hits of lone LRU caches depend only on the order of the requests."""

        def show(count: int) -> None:
            done = FIRST_RUN + (1 - FIRST_RUN) * (first + count) / total
            self._show(done, "the same viewers at lone caches")

        self.watch(cluster, self._requests.part(first, end), None, show)

    def watch(
        self,
        cluster: Launcher,
        requests: Requests,
        speed: float | None,
        show: Callable[[int], None],
        *,
        strict: bool = True,
    ) -> None:
        def progress(tally: Tally) -> None:
            if self._stop.is_set():
                raise RunFailed("interrupted")
            if strict and tally.errors:
                fault, example = next(iter(tally.examples.items()))
                raise RunFailed(f"a viewer's request failed ({fault}): {example}")
            show(tally.requests)

        urls = [cluster.url(site) for site in requests.site_names]
        replay(requests, urls, speed, _IN_FLIGHT, progress)
