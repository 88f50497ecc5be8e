"""`coopcache bench traffic`: server CPU on what a deployed cache sees, beside nginx."""

import statistics
import subprocess
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from coopcache.errors import RunFailed
from coopcache.text.output import JsonFlag
from edge_node.store.chunkfile import footprint
from testbed.bench import processes, servers
from testbed.bench.report import Row, report
from testbed.bench.turns import median_ratio, middle_half
from testbed.bench.wrk import Run, fetch_once, wrk
from testbed.options import choices, require_within
from testbed.origin.process import RunningOrigin, running_origin
from testbed.progress import progress_bar

_KIB, _MIB = 2**10, 2**20
_RECORD = 450
_WARMING_DISKFULS = 8


@dataclass(frozen=True)
class _Case:
    size: int
    objects: int = 64
    cmcd: bool = False
    tls: bool = False
    access_log: bool = False
    zipf: float = 0
    stored: int | None = None
    """How many objects the disk holds, if not all."""

    def scaled(self, scale: float) -> "_Case":
        stored = self.stored and 32 * max(1, round(self.stored * scale / 32))
        return replace(self, objects=max(64, round(self.objects * scale)), stored=stored)


_CASES = {
    "tail": _Case(64 * _KIB, objects=30_000),
    "cmcd": _Case(64 * _KIB, cmcd=True),
    "tls-64KiB": _Case(64 * _KIB, tls=True),
    "tls-2MiB": _Case(2 * _MIB, tls=True),
    "mixed": _Case(_MIB, 5120, cmcd=True, tls=True, access_log=True, zipf=0.8, stored=512),
}
_COLUMNS = {
    "case": "Case",
    "server": "Server",
    "requests_per_cpu_second": "Requests per CPU s|,.0f",
    "to_nginx": "To nginx|.2f",
    "to_tuned": "To tuned|.2f",
    "to_tuned_quartiles": "Middle half|s",
    "byte_hit_ratio": "Byte hit ratio|.3f",
    "p99_ms": "p99 ms|.1f",
}


def traffic(
    rows: Annotated[str, typer.Option(help="Cases, with commas.")] = ",".join(_CASES),
    seconds: Annotated[int, typer.Option(min=1, max=600, help="For each turn.")] = 2,
    rounds: Annotated[int, typer.Option(min=1, max=99, help="The median is shown.")] = 11,
    scale: Annotated[float, typer.Option(help="Of the large catalogues and their disks.")] = 1.0,
    as_json: JsonFlag = False,
) -> None:
    """Measure requests for each second of server CPU: a long tail, CMCD, TLS, and all at once."""
    names = choices("--rows", rows, _CASES)
    require_within("--scale", scale, 0.001, 10)
    results: list[Row] = []
    with (
        processes.server_core() as core,
        running_origin() as origin,
        progress_bar(log_every=10) as show,
    ):
        for number, name in enumerate(names):
            show(number / len(names), name)
            case = _CASES[name].scaled(scale)
            with ExitStack() as stack:
                started = _start(stack, case, origin.url, core)
                compared = _compare(case, started, origin, seconds, rounds)
            results += ({"case": name, "objects": case.objects, **row} for row in compared)
    report("Requests over 32 connections, each server on one core", results, _COLUMNS, as_json)


def _start(stack: ExitStack, case: _Case, origin: str, core: int) -> dict[str, servers.Server]:
    def folder() -> Path:
        return stack.enter_context(servers.scratch())

    tls = _certificate(folder()) if case.tls else None
    setup = servers.Setup(tls, case.access_log, case.cmcd, case.stored)
    ample = 2 * case.objects * case.size + 2**28
    capacity = case.stored * footprint(case.size, _RECORD) if case.stored else ample
    starts = {
        "nginx": servers.nginx(origin, folder(), ample, core, False, setup),
        "nginx-tuned": servers.nginx(origin, folder(), ample, core, True, setup),
        "coopcache": servers.coopcache(origin, folder(), capacity, core, setup),
    }
    return {name: stack.enter_context(start) for name, start in starts.items()}


def _certificate(folder: Path) -> Path:
    file = folder / "site.pem"
    command = [processes.program("openssl", "openssl"), "req", "-x509", "-nodes", "-newkey", "ec"]
    command += ["-pkeyopt", "ec_paramgen_curve:P-256", "-subj", "/CN=bench", "-keyout", "-"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1"]
    made = subprocess.run(command, capture_output=True, text=True)
    if made.returncode:
        raise RunFailed(f"openssl made no certificate: {made.stderr.strip()}")
    file.write_text(made.stdout)
    return file


def _warming(case: _Case) -> list[int]:
    if not case.stored:
        return [*range(case.objects)]
    weights = np.arange(1, case.objects + 1) ** -case.zipf
    draws = _WARMING_DISKFULS * case.stored
    drawn = np.random.default_rng(0).choice(case.objects, draws, p=weights / weights.sum())
    return [int(number) for number in drawn]


def _wait_for_cache_loader(server: servers.Server) -> None:
    """For its first minute nginx also serves evicted files that it still has open."""
    for pid in server.pids:
        with suppress(OSError):
            while "cache loader" in processes.title(pid):
                time.sleep(0.2)


def _compare(
    case: _Case,
    started: dict[str, servers.Server],
    origin: RunningOrigin,
    seconds: int,
    rounds: int,
) -> list[Row]:
    for server in started.values():
        if case.stored:
            _wait_for_cache_loader(server)
        fetch_once(server.url, case.size, _warming(case), ca=server.tls)
        if not case.stored:
            # Each object's first hit from the page cache is dearer, at every server.
            server.page_in()
            fetch_once(server.url, case.size, _warming(case), ca=server.tls)
    runs: dict[str, list[Run]] = {name: [] for name in started}
    missed = dict.fromkeys(started, 0)
    for seed in range(rounds):
        for name, server in started.items():
            server.page_in()
            before = origin.stats().body_bytes
            run = wrk(server, case.size, case.objects, seconds, seed, case.zipf, case.cmcd)
            runs[name].append(run)
            missed[name] += origin.stats().body_bytes - before
    if not case.stored and any(missed.values()):
        raise RunFailed("some requests reached the origin, so these were not all hits")
    costs = {name: [run.cpu_us for run in each] for name, each in runs.items()}
    return [
        {
            "server": name,
            "requests_per_cpu_second": 1e6 / statistics.median(costs[name]),
            "to_nginx": median_ratio(costs["nginx"], costs[name]),
            "to_tuned": median_ratio(costs["nginx-tuned"], costs[name]),
            "to_tuned_quartiles": middle_half(costs["nginx-tuned"], costs[name]),
            "byte_hit_ratio": 1 - missed[name] / case.size / sum(run.requests for run in each),
            "p99_ms": statistics.median(run.p99_ms for run in each),
        }
        for name, each in runs.items()
    ]
