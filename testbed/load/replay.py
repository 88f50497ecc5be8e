"""Replays requests against live caches, for tests and benchmarks."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import uvloop

from coopcache.errors import BadInput
from testbed.load.driver import Driver, Job
from testbed.load.playback import Behaviour
from testbed.load.tally import Tally
from testbed.requests import Requests


def replay(
    requests: Requests,
    targets: Sequence[str],
    speed: float | None = 1.0,
    concurrency: int = 64,
    progress: Callable[[Tally], None] = lambda _: None,
    ca: Path | None = None,
    behaviour: Behaviour | None = None,
) -> Tally:
    """`replay_async`, for callers with no event loop."""
    return uvloop.run(replay_async(requests, targets, speed, concurrency, progress, ca, behaviour))


async def replay_async(
    requests: Requests,
    targets: Sequence[str],
    speed: float | None = 1.0,
    concurrency: int = 64,
    progress: Callable[[Tally], None] = lambda _: None,
    ca: Path | None = None,
    behaviour: Behaviour | None = None,
) -> Tally:
    """Asks each site's URL for synthetic objects of the requests' sizes, and verifies them.

    The first request is sent at once, and the rest keep their times, `speed` times faster. With no
    speed they follow in order as fast as `concurrency` allows. `progress` sees the running total,
    and may raise to end the run. `ca` is a certificate to trust. With a `behaviour`, each request
    is a view that is played.
    """
    if len(targets) < len(requests.site_names):
        raise BadInput(f"{len(requests.site_names)} sites need as many targets, not {len(targets)}")
    total = Tally()

    def report(_: float, tally: Tally) -> None:
        total.merge(tally)
        progress(total)

    urls = [target.rstrip("/") for target in targets]
    job = Job(requests, urls, speed, concurrency, behaviour=behaviour or Behaviour(), ca=ca)
    skipped = float(requests.time[0]) / speed if speed and len(requests) else 0.0
    await Driver(job, report).run(time.monotonic() - skipped)
    return total
