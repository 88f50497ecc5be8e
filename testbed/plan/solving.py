"""What `plan qos` and `plan design` share: the time limit, progress, and the report of the gap."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from controller.placement.search import PROVEN_GAP, Search
from coopcache.errors import BadInput
from coopcache.text.output import console
from coopcache.text.units import parse_duration
from testbed.plan.records import LARGEST

TimeLimit = Annotated[
    str, typer.Option(metavar="TIME", help="Then stop, and report the best answer and its gap.")
]
GapOption = Annotated[
    float, typer.Option("--gap", help="Stop once the optimum is proven within this share: 0.01.")
]
_SECONDS_BETWEEN_LINES = 2.0


def check_range(option: str, value: float | None, most: float = LARGEST) -> None:
    if value is not None and not 0 <= value <= most:
        span = "a number of 0 or more" if most >= LARGEST else f"a number from 0 to {most:g}"
        raise BadInput(f"{option}: {value:g} is out of range; give {span}")


def parse_limit(text: str) -> float:
    try:
        return parse_duration(text)
    except BadInput as error:
        raise BadInput(f"--time-limit: {error}") from None


@contextmanager
def watched_search(time_limit: float, gap: float) -> Iterator[Search]:
    """A search that reports on standard error, and that Ctrl-C ends with its best answer."""
    search, done = Search(time_limit, gap), threading.Event()

    # A thread, because HiGHS can work for a long time without calling back.
    def show_progress() -> None:
        while not done.wait(_SECONDS_BETWEEN_LINES):
            found = "no answer yet"
            if math.isfinite(search.cost):
                found = (
                    f"best {search.cost:.8g}  lower bound {search.lower_bound:.8g}  "
                    f"gap {search.gap:.2%}"
                )
            console(stderr=True).print(f"{search.elapsed:5.0f} s  {found}")

    def interrupt(*_: object) -> None:
        search.interrupted = True
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # A second Ctrl-C ends the process.

    before = signal.signal(signal.SIGINT, interrupt)
    reporter = threading.Thread(target=show_progress)
    reporter.start()
    try:
        yield search
    finally:
        done.set()
        reporter.join()
        signal.signal(signal.SIGINT, before)


def outcome(search: Search) -> dict[str, Any]:
    """The fields that say how good an answer is."""
    if search.gap <= PROVEN_GAP:
        return {"lower_bound": search.cost, "gap": 0.0, "status": "optimal"}
    if search.interrupted:
        status = "interrupted"
    else:
        status = "feasible" if search.time_left else "time limit"
    return {"lower_bound": search.lower_bound, "gap": search.gap, "status": status}


def describe(result: dict[str, Any]) -> str:
    if result["status"] == "optimal":
        return "Proven optimal."
    why = {"interrupted": "Interrupted. ", "time limit": "Stopped at the time limit. "}
    bound = f"Lower bound {result['lower_bound']:.8g}, gap {result['gap']:.2%}."
    return why.get(result["status"], "") + (bound if result["lower_bound"] else "No lower bound.")
