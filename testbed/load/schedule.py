"""Who asks for what, and when."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.columns import release
from testbed.origin.live import Stream
from testbed.origin.synthetic import object_path
from testbed.requests import Requests
from testbed.workloads import Workload, generate
from testbed.workloads.generate import DEFAULT_RATE, title_names
from testbed.workloads.zipf import ZipfDemand

_BATCH = 1024
"""Small, because a batch is made on the event loop."""


class View(NamedTuple):
    position: int
    due: float
    site: int
    path: str
    size: int
    length: int
    offset: int = 0


def views(demand: Workload | Requests, part: int = 0, parts: int = 1) -> Iterator[View]:
    """Every `parts`-th view, so that any number of processes share the same run between them.

    A trace ends; a workload goes on for ever.
    """
    if isinstance(demand, Requests):
        return _recorded(demand, part, parts)
    if demand.kind == "video":
        return _repeated(generate(demand), part, parts)
    return _drawn(demand, ZipfDemand(demand), part, parts)


def joins(stream: Stream, sites: int, part: int, parts: int) -> Iterator[View]:
    """Viewers of a live stream, who go to the sites in turn."""
    for position in itertools.count(part, parts):
        yield View(position, 0.0, position % sites, stream.path(), stream.size, stream.size)


def _recorded(requests: Requests, part: int, parts: int) -> Iterator[View]:
    for first in range(part, len(requests), _BATCH * parts):
        rows = np.arange(first, min(len(requests), first + _BATCH * parts), parts)
        objects = requests.object[rows]
        sizes = requests.object_sizes[objects].tolist()
        names = (requests.object_names[index] for index in objects.tolist())
        yield from map(
            View,
            rows.tolist(),
            requests.time[rows].tolist(),
            requests.site[rows].tolist(),
            map(object_path, names, sizes),
            sizes,
            requests.length[rows].tolist(),
            requests.starts[rows].tolist(),
        )
        release(requests.time, requests.site, requests.object, requests.length, requests.offset)


def _repeated(requests: Requests, part: int, parts: int) -> Iterator[View]:
    period = float(requests.time[-1]) * (1 + 1 / len(requests))
    for lap in itertools.count():
        before = lap * len(requests)
        later = replace(requests, time=requests.time + lap * period)
        for view in _recorded(later, (part - before) % parts, parts):
            yield view._replace(position=before + view.position)


def _drawn(workload: Workload, demand: ZipfDemand, part: int, parts: int) -> Iterator[View]:
    random, clock, size = np.random.default_rng(workload.seed), 0.0, workload.size
    for first in itertools.count(0, _BATCH):
        positions = np.arange(first, first + _BATCH)
        site, title = demand.draw(random, positions)
        due = clock + np.cumsum(random.exponential(1 / (workload.rate or DEFAULT_RATE), _BATCH))
        clock = due[-1]
        ours = positions % parts == part
        columns = (positions[ours].tolist(), due[ours].tolist(), site[ours].tolist())
        for position, time, where, name in zip(*columns, title_names(title[ours]), strict=True):
            yield View(position, time, where, object_path(name, size), size, size)
