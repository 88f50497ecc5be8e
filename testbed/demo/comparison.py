"""The same viewers and the same caches, without cooperation and with it."""

import sys
import threading
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from coopcache.errors import RunFailed
from coopcache.text.output import print_json
from testbed.cluster_file import write_cluster_file
from testbed.demo.audience import FIRST_RUN, RATE, Audience
from testbed.demo.traffic import Traffic, status_page
from testbed.demo.verdict import print_verdict
from testbed.launcher import Launcher
from testbed.origin.process import RunningOrigin, running_origin
from testbed.progress import progress_bar
from testbed.workloads import Workload, generate

# Real demand in miniature: small chunks and a brisk pace let a laptop settle in seconds.
_EDGES, _TITLES, _TITLE_SIZE = 5, 2000, 64 * 1024
_CAPACITY = round(0.02 * _TITLES * _TITLE_SIZE)
_ICCB = round(0.4 * RATE * _TITLE_SIZE / _EDGES)
_BURST = 8 * _TITLE_SIZE


def compare(
    folder: Path, seconds: float, seed: int, stop: threading.Event, *, keep: bool, as_json: bool
) -> None:
    demand = Workload(sites=_EDGES, objects=_TITLES, zipf=0.8, shift=10, size=_TITLE_SIZE)
    requests = generate(replace(demand, requests=round(seconds * RATE), rate=RATE, seed=seed))
    with ExitStack() as running:
        with progress_bar(log_every=3) as show:
            show(0, "starting the origin and the cluster")
            origin = running.enter_context(running_origin())
            cluster = Launcher(_cooperating(folder / "together", origin), cancel=stop)
            page = status_page(running.enter_context(cluster))
            print(f"Status page, while the demo runs: {page}", file=sys.stderr, flush=True)
            audience = Audience(requests, stop, show)
            warm = audience.watch_for(cluster, 0, seconds / 2)
            before = Traffic.read(cluster, origin)
            end = audience.watch_for(cluster, warm, seconds / 2)
            with_ = Traffic.read(cluster, origin) - before

            show(FIRST_RUN, "starting lone caches")
            with Launcher(_lone_caches(folder / "alone", origin), cancel=stop) as alone:
                audience.repeat(alone, 0, warm, end)
                before = Traffic.read(alone, origin)
                audience.repeat(alone, warm, end, end)
                without = Traffic.read(alone, origin) - before
        result = _result(cluster, without, with_) | {"requests": end, "warmup_requests": warm}
        if as_json:
            print_json(result)
        else:
            print_verdict(result, keep=keep)
        sys.stdout.flush()
        # Once the result is out, a stop is the normal end, and the user may try killing an edge.
        while keep and not stop.is_set():
            with suppress(RunFailed):
                audience.watch(cluster, requests, 1.0, lambda _: None, strict=False)


def _lone_caches(folder: Path, origin: RunningOrigin) -> Path:
    return write_cluster_file(
        folder,
        origin.url,
        edges=_EDGES,
        controllers=0,
        mapping_servers=0,
        edge={"capacity": _CAPACITY, "iccb_up": 0, "iccb_down": 0},
        policy="lru",
        chunk_size=_TITLE_SIZE,
    )


def _cooperating(folder: Path, origin: RunningOrigin) -> Path:
    rate = f"{_ICCB}B/s"
    return write_cluster_file(
        folder,
        origin.url,
        edges=_EDGES,
        edge={"capacity": _CAPACITY, "iccb_up": rate, "iccb_down": rate, "iccb_burst": _BURST},
        chunk_size=_TITLE_SIZE,
        plan_interval="1s",
    )


def _result(cluster: Launcher, without: Traffic, with_: Traffic) -> dict[str, Any]:
    allowed = round(_EDGES * (_ICCB * with_.seconds + _BURST))
    return {
        "version": 1,
        "edges": _EDGES,
        "capacity_bytes": _CAPACITY,
        "catalogue_bytes": _TITLES * _TITLE_SIZE,
        "iccb_bytes_per_second": _ICCB,
        "without_cooperation": _figures("lru", without, 0),
        "with_cooperation": _figures(cluster.cluster.settings.policy, with_, allowed),
        "origin_bytes_saved": 1 - with_.origin / without.origin,
        "status_page": status_page(cluster),
    }


def _figures(policy: str, traffic: Traffic, iccb_allowed: int) -> dict[str, Any]:
    return {
        "policy": policy,
        "seconds": traffic.seconds,
        "served_bytes": traffic.served,
        "local_bytes": traffic.local,
        "peer_bytes": traffic.peer,
        "origin_bytes": traffic.origin,
        "byte_hit_ratio": traffic.byte_hit_ratio,
        "iccb_used_bytes": traffic.lent,
        "iccb_allowed_bytes": iccb_allowed,
    }
