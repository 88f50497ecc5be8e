"""A live event: the same audience at lone caches and at cooperating ones, side by side."""

import asyncio
import sys
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import uvloop
from rich import box
from rich.table import Table

from coopcache.errors import RunFailed
from coopcache.text.output import console, print_json
from coopcache.text.units import format_rate, format_size
from testbed.cluster_file import write_cluster_file
from testbed.demo.traffic import status_page
from testbed.launcher import Launcher
from testbed.load.driver import Driver, Job
from testbed.load.tables import format_seconds
from testbed.load.tally import Tally
from testbed.origin.live import Stream
from testbed.origin.process import RunningOrigin, running_origin
from testbed.progress import progress_bar

_EDGES, _VIEWERS = 4, 12
_STREAM = Stream(size=500_000, milliseconds=1000)
_COOPERATING = {"edge": {"iccb_up": "16Mbit/s", "iccb_down": "16Mbit/s"}}
_LONE = {"edge": {"iccb_up": 0, "iccb_down": 0}, "controllers": 0, "mapping_servers": 0}


@dataclass
class _Side:
    origin: RunningOrigin
    cluster: Launcher
    tally: Tally = field(default_factory=Tally)

    @classmethod
    def start(
        cls, running: ExitStack, folder: Path, stop: threading.Event, layout: dict[str, Any]
    ) -> "_Side":
        origin = running.enter_context(running_origin(None, "--delay", "80ms"))
        file = write_cluster_file(folder, origin.url, edges=_EDGES, policy="lru", **layout)
        return cls(origin, running.enter_context(Launcher(file, cancel=stop)))

    async def watch(self, seconds: float | None, stop: threading.Event) -> None:
        def report(_: float, tally: Tally) -> None:
            self.tally.merge(tally)
            if stop.is_set():
                driver.stop()

        urls = [self.cluster.url(edge.name) for edge in self.cluster.cluster.edges]
        driver = Driver(Job(_STREAM, urls, None, _VIEWERS, duration=seconds), report)
        await driver.run(time.monotonic())

    def figures(self) -> dict[str, Any]:
        if self.tally.errors:
            fault, example = next(iter(self.tally.examples.items()))
            raise RunFailed(f"a viewer's request failed ({fault}): {example}")
        sent = self.origin.stats().body_bytes
        return {
            "served_bytes": self.tally.body_bytes,
            "origin_bytes": sent,
            "origin_copies": sent / (self.tally.body_bytes / _VIEWERS),
            "behind_live_p90_seconds": self.tally.behind_live.quantile(0.9),
            "stalls": len(self.tally.stall),
        }


def show_event(
    folder: Path, seconds: float, stop: threading.Event, *, keep: bool, as_json: bool
) -> None:
    with ExitStack() as running:
        with progress_bar(log_every=3) as show:
            show(0, "starting the origins and the caches")
            lone = _Side.start(running, folder / "alone", stop, _LONE)
            together = _Side.start(running, folder / "together", stop, _COOPERATING)
            page = status_page(together.cluster)
            print(f"Status page, while the demo runs: {page}", file=sys.stderr, flush=True)

            async def both() -> None:
                began = time.monotonic()
                watching = asyncio.gather(lone.watch(seconds, stop), together.watch(seconds, stop))
                while (await asyncio.wait([watching], timeout=0.25))[1]:
                    show(min(1, (time.monotonic() - began) / seconds), "viewers at the event")
                watching.result()

            uvloop.run(both())
        if stop.is_set():
            raise RunFailed("interrupted")
        runs = {"without_cooperation": lone.figures(), "with_cooperation": together.figures()}
        if as_json:
            print_json(
                {"version": 1, "edges": _EDGES, "viewers": _VIEWERS, **runs, "status_page": page}
            )
        else:
            _print(list(runs.values()))
        sys.stdout.flush()
        if keep:
            uvloop.run(together.watch(None, stop))


def _print(runs: list[dict[str, Any]]) -> None:
    table = Table("", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in ("Without cooperation", "With cooperation"):
        table.add_column(heading, justify="right")
    table.add_row("Served to viewers", *(format_size(run["served_bytes"]) for run in runs))
    table.add_row("Sent by the origin", *(format_size(run["origin_bytes"]) for run in runs))
    table.add_row("Copies of the stream", *(f"{run['origin_copies']:.2f}" for run in runs))
    delays = (format_seconds(run["behind_live_p90_seconds"]) for run in runs)
    table.add_row("Behind live, p90", *delays)
    table.add_row("Stalls", *(str(run["stalls"]) for run in runs))
    out = console()
    out.print(
        f"{_VIEWERS} viewers at {_EDGES} edges followed a live stream of "
        f"{format_rate(_STREAM.size / _STREAM.seconds)} from an origin 80 ms away, and verified "
        "every byte.",
        width=min(out.width, 80),
    )
    out.print(table)
