"""`coopcache bench soak`: do memory, descriptors and Redis stay level while content churns?"""

import signal
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack
from statistics import mean
from typing import Annotated

import numpy as np
import typer
from redis import Redis

from coopcache.errors import RunFailed
from coopcache.redis.url import redis_address
from coopcache.text.output import JsonFlag
from coopcache.text.units import parse_duration
from testbed.bench import processes, servers
from testbed.bench.report import Row, report
from testbed.cluster_file import write_cluster_file
from testbed.launcher import Launcher
from testbed.load import Tally, replay
from testbed.options import parsed, require_within
from testbed.origin.process import running_origin
from testbed.origin.synthetic import object_path
from testbed.progress import progress_bar
from testbed.requests import Requests

_LEAVES = ["e1", "e2", "e3"]
_SIZES = (8 * 1024, 96 * 1024)
_NEW_EVERY = 3
_ROUNDS_A_QUARTER = 30
_CHORES_EVERY = 6
# The shipped bounds would take days to reach at a light load, and until then growth is no fault.
_SMALL_BOUNDS = {
    "planning": {"tracked_chunks": 2000, "tracked_titles": 500},
    "mapping": {"max_entries": 2000},
    "breadcrumbs": {"entries": 1000},
    "limits": {"record_memory": "512KiB", "hot_memory": "1MiB"},
}
_COLUMNS = {
    "process": "Process",
    "measure": "Measure",
    **{f"quarter_{n}": f"Quarter {n}|.1f" for n in (1, 2, 3, 4)},
    "growth": "4th over 3rd|+.1%",
}


def soak(
    duration: Annotated[str, typer.Option(metavar="TIME", help="Of the whole run.")] = "20m",
    rate: Annotated[int, typer.Option(min=1, max=10_000, help="Requests a second.")] = 30,
    as_json: JsonFlag = False,
) -> None:
    """Run every role under ever-new content, with reloads and purges. Give each quarter's means."""
    processes.require_linux()
    seconds = parsed("--duration", parse_duration, duration)
    require_within("--duration", seconds, 4, 30 * 86_400)
    each_quarter = min(_ROUNDS_A_QUARTER, int(seconds / 4))
    rounds = 4 * each_quarter
    count = round(rate * seconds / rounds)
    samples: defaultdict[tuple[str, str], list[float]] = defaultdict(list)
    total = Tally()
    with ExitStack() as stack:
        show = stack.enter_context(progress_bar(log_every=60))
        cluster = _start(stack)
        urls = [cluster.url(leaf) for leaf in _LEAVES]
        started = time.monotonic()
        for turn in range(rounds):
            show(turn / rounds, "soaking")
            requests = _churning(turn * count, count, rate)
            total.merge(replay(requests, urls))
            for key, value in _sample(cluster).items():
                samples[key].append(value)
            if turn % _CHORES_EVERY == 0:
                _do_chores(cluster, requests)
            time.sleep(max(0, started + (turn + 1) * seconds / rounds - time.monotonic()))
        minutes = (time.monotonic() - started) / 60
    rows = [_row(*key, values, each_quarter) for key, values in samples.items()]
    title = f"{minutes:.1f} minutes: {total.requests:,} requests, {total.errors} failed"
    report(title, rows, _COLUMNS, as_json)
    if total.errors:
        raise RunFailed(f"requests failed, such as: {next(iter(total.examples.values()))}")


def _start(stack: ExitStack) -> Launcher:
    leaf = {"parent": "parent", "iccb_up": "256KiB/s", "iccb_down": "256KiB/s"}
    file = write_cluster_file(
        stack.enter_context(servers.scratch()),
        stack.enter_context(running_origin()).url,
        edges=[*({"name": name, **leaf} for name in _LEAVES), {"name": "parent"}],
        edge={"capacity": "16MiB"},
        controllers=2,
        mapping_servers=2,
        chunk_size="64KiB",
        tables=_SMALL_BOUNDS,
    )
    return stack.enter_context(Launcher(file, restart=False))


def _churning(first: int, count: int, rate: int) -> Requests:
    """Objects keep being published, and each is asked for less as it ages."""
    random = np.random.default_rng(first)
    newest = np.arange(first, first + count) // _NEW_EVERY
    age = np.minimum(10 * random.pareto(0.5, count), newest).astype(np.int64)
    numbers, objects = np.unique(newest - age, return_inverse=True)
    sizes = np.array(_SIZES)[numbers % len(_SIZES)]
    sites = random.integers(len(_LEAVES), size=count)
    names = [f"o{number}" for number in numbers]
    return Requests(np.arange(count) / rate, sites, objects, sizes[objects], _LEAVES, names, sizes)


def _do_chores(cluster: Launcher, requests: Requests) -> None:
    cluster.signal_nodes(signal.SIGHUP)
    path = object_path(requests.object_names[-1], int(requests.object_sizes[-1]))
    purge = [sys.executable, "-P", "-m", "coopcache", "purge", "--config", str(cluster.file), path]
    if (done := subprocess.run(purge, capture_output=True, text=True)).returncode:
        raise RunFailed(f"a purge failed: {done.stderr.strip()}")


def _sample(cluster: Launcher) -> dict[tuple[str, str], float]:
    sample: dict[tuple[str, str], float] = {}
    for name in cluster.running:
        pids = processes.family(cluster.pid(name))
        if not (memory := processes.private_bytes(*pids)):
            raise RunFailed(f"{name} has died: {cluster.log_file(name).read_text()[-500:]}")
        files = processes.open_files(*pids)
        chunks = sum("/chunks/" in file for file in files)
        sample[name, "private MB"], sample[name, "descriptors"] = memory / 1e6, len(files) - chunks
        if name in cluster.cluster.topology.parents:
            sample[name, "open chunks"] = chunks
    with Redis(unix_socket_path=redis_address(cluster.cluster.settings).path) as redis:
        sizes = [redis.memory_usage(key, samples=0) for key in redis.scan_iter()]
    sample[cluster.redis_name, "keys kB"] = sum(size or 0 for size in sizes) / 1e3
    return sample


def _row(process: str, measure: str, values: list[float], each: int) -> Row:
    means = [mean(values[start : start + each]) for start in range(0, len(values), each)]
    quarters = {f"quarter_{n}": value for n, value in enumerate(means, 1)}
    growth = means[3] / means[2] - 1 if means[2] else None
    return {"process": process, "measure": measure, **quarters, "growth": growth}
