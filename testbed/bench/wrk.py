"""Drives a server with wrk, and reads what that cost the server."""

import json
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coopcache.errors import RunFailed
from testbed.bench import processes
from testbed.bench.servers import Server
from testbed.load import replay
from testbed.requests import Requests

_SCRIPT = Path(__file__).with_name("wrk.lua")


@dataclass(frozen=True)
class Run:
    requests_per_cpu_second: float
    p50_ms: float
    p99_ms: float
    requests: int

    @property
    def cpu_us(self) -> float:
        return 1e6 / self.requests_per_cpu_second


def wrk(
    server: Server,
    size: int,
    objects: int,
    seconds: int,
    seed: int,
    zipf: float = 0,
    cmcd: bool = False,
) -> Run:
    """Asks at random for the objects that `fetch_once` names by the numbers below `objects`.

    With `cmcd`, no two requests have the same query.
    """
    command = [processes.program("wrk", "wrk"), "-t1", "-c32", f"-d{seconds}s"]
    command += ["--timeout", "30s", "-s", str(_SCRIPT), server.url, "--"]
    command += map(str, (size, objects, seed, zipf, int(cmcd)))
    pids = server.pids
    before = processes.cpu_seconds(*pids)
    output = subprocess.run(command, capture_output=True, text=True)
    spent = processes.cpu_seconds(*pids) - before
    if output.returncode:
        raise RunFailed(f"wrk failed: {output.stderr.strip() or output.stdout.strip()}")
    result = json.loads(output.stdout.splitlines()[-1])
    if result["errors"] or not result["requests"] or not spent:
        raise RunFailed(f"{result['errors']} of {result['requests']} requests failed")
    count = result["requests"]
    return Run(count / spent, result["p50"] / 1000, result["p99"] / 1000, count)


def fetch_once(
    url: str, size: int, numbers: Sequence[int], concurrency: int = 8, ca: Path | None = None
) -> None:
    """Fetches /synthetic/SIZE/NUMBER for each number, and verifies every byte."""
    count = len(numbers)
    sizes = np.full(count, size, np.int64)
    nowhere = np.zeros(count, np.int64)
    names = [str(number) for number in numbers]
    requests = Requests(np.zeros(count), nowhere, np.arange(count), sizes, ["site"], names, sizes)
    tally = replay(requests, [url], speed=None, concurrency=concurrency, ca=ca)
    if tally.errors:
        raise RunFailed(f"{tally.errors} requests failed: {next(iter(tally.examples.values()))}")
