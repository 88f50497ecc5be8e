"""`coopcache bench offload`: the same requests against live coopcache, nginx and the simulator."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, get_args

import typer

from coopcache.config import PolicyName
from coopcache.errors import BadInput, RunFailed
from coopcache.text.output import JsonFlag
from coopcache.text.units import parse_size
from edge_node.store.chunkfile import footprint
from testbed.bench.nginx_fleet import nginx_fleet
from testbed.bench.report import Row, report
from testbed.bench.servers import scratch
from testbed.cluster_file import write_cluster_file
from testbed.launcher import Launcher
from testbed.load import Tally, replay
from testbed.options import parsed, require_within
from testbed.origin.process import RunningOrigin, running_origin
from testbed.progress import Show, progress_bar
from testbed.requests import Requests
from testbed.simulator import Scenario, simulate
from testbed.workloads import Workload, generate

_RECORD = 450
_DISK_SAMPLE_EVERY = 2.0
_MOST_DELAY = 0.02
_CONTROL_BYTES = (
    "coopcache_controller_control_bytes_total",
    "coopcache_mapping_control_bytes_total",
)
_COLUMNS = {
    "system": "System",
    "byte_hit_ratio": "Byte hit ratio|.3f",
    "simulated": "Simulated|.3f",
    "origin_mib": "Origin MiB|,.0f",
    "inter_cache_mib": "Between caches MiB|,.0f",
    "disk_mib": "Disk MiB|.1f",
    "control_bytes_a_request": "Control B/request|.0f",
}


def offload(
    policy: Annotated[str, typer.Option(help="One or more, with commas.")] = "adaptive",
    requests: Annotated[int, typer.Option(min=100, max=10**7, help="Half warm up.")] = 120_000,
    rate: Annotated[float, typer.Option(help="Requests a second, over all sites.")] = 400,
    sites: Annotated[int, typer.Option(min=2, max=64)] = 10,
    objects: Annotated[int, typer.Option(min=100, max=10**6)] = 19_200,
    size: Annotated[str, typer.Option(help="Of every object, and of a chunk.")] = "64KiB",
    cache_share: Annotated[float, typer.Option(help="Of the catalogue, at each site.")] = 0.01,
    iccb_share: Annotated[float, typer.Option(help="Of one site's demand.")] = 0.25,
    nginx: Annotated[bool, typer.Option(help="Also run the two nginx layouts.")] = True,
    seed: int = 0,
    as_json: JsonFlag = False,
) -> None:
    """Replay steady demand (Zipf 0.75, shift 50), and count the bytes at the origin."""
    policies = policy.split(",")
    if unknown := set(policies) - set(get_args(PolicyName)):
        raise BadInput(
            f"--policy: {min(unknown)!r} is not one of {', '.join(get_args(PolicyName))}"
        )
    chunk = parsed("--size", parse_size, size)
    require_within("--cache-share", cache_share, 1 / objects, 1)
    slots = round(objects * cache_share)
    scenario = Scenario(slots * footprint(chunk, _RECORD), iccb_share, chunk_size=chunk)
    workload = Workload(
        requests=requests, sites=sites, objects=objects, size=chunk, rate=rate, seed=seed
    )
    with running_origin() as origin, progress_bar(log_every=30) as show:
        bench = _Bench(generate(workload), scenario, origin, show)
        rows = [bench.coopcache(name) for name in policies]
        rows += [bench.nginx(slots, sharded) for sharded in (False, True) if nginx]
    title = f"{sites} sites of {slots} objects, ICCB {iccb_share:.0%}; the second half of the run"
    report(title, rows, _COLUMNS, as_json)


@dataclass
class _Bench:
    requests: Requests
    scenario: Scenario
    origin: RunningOrigin
    show: Show

    def coopcache(self, policy: str) -> Row:
        scenario = self.scenario.timed_for(self.requests, policy)
        iccb = f"{scenario.iccb_rate(self.requests):.0f}B/s"
        edge = {"capacity": scenario.capacity, "iccb_up": iccb, "iccb_down": iccb}
        with scratch() as folder:
            file = write_cluster_file(
                folder,
                self.origin.url,
                edges=len(self.requests.site_names),
                edge=edge | {"iccb_burst": scenario.burst},
                policy=policy,
                chunk_size=scenario.chunk_size,
                plan_interval=f"{scenario.plan_interval:.3f}",
                report_interval=f"{scenario.report_interval:.3f}",
            )
            with Launcher(file, restart=False) as cluster:
                names = [edge.name for edge in cluster.cluster.edges]
                row = self._measure(
                    f"coopcache, {policy}",
                    [cluster.url(name) for name in names],
                    1.0,
                    lambda: sum(cluster.admin(name)["lent"] for name in names),
                    lambda: cluster.folder.glob("*/chunks/*/*"),
                )
                control = sum(map(lambda n, m: cluster.metrics(n)(m), ("c1", "m1"), _CONTROL_BYTES))
        return row | {
            "simulated": simulate(self.requests, policy, scenario).byte_hit_ratio,
            "control_bytes_a_request": control / len(self.requests),
        }

    def nginx(self, slots: int, sharded: bool) -> Row:
        """It meters nothing, so its result does not depend on the pace."""
        name = "nginx, sharded by hash" if sharded else "nginx, independent"
        sites = len(self.requests.site_names)
        with (
            scratch() as folder,
            nginx_fleet(self.origin.url, folder, sites, slots, sharded) as fleet,
        ):
            return self._measure(
                name, fleet.urls, None, fleet.inter_cache_bytes, lambda: folder.glob("cache*/*")
            )

    def _measure(
        self,
        name: str,
        urls: Sequence[str],
        speed: float | None,
        inter_cache_bytes: Callable[[], int],
        stored_files: Callable[[], Iterable[Path]],
    ) -> dict[str, object]:
        half, disk, next_sample = len(self.requests) // 2, [], 0.0

        def watch(tally: Tally) -> None:
            nonlocal next_sample
            self.show((half + tally.requests) / len(self.requests), name)
            if time.monotonic() > next_sample:
                disk.append(_allocated(stored_files()))
                next_sample = time.monotonic() + _DISK_SAMPLE_EVERY

        def warming(tally: Tally) -> None:
            self.show(tally.requests / len(self.requests), name)

        concurrency = 256 if speed else 8
        warm = replay(self.requests.part(0, half), urls, speed, concurrency, warming)
        from_origin, between = self.origin.stats().body_bytes, inter_cache_bytes()
        counted, began = self.requests.part(half), time.monotonic()
        tally = replay(counted, urls, speed, concurrency, watch)
        if speed:
            _require_pace(time.monotonic() - began, (counted.time[-1] - counted.time[0]) / speed)
        if examples := warm.examples | tally.examples:
            raise RunFailed(f"{name}: requests failed: {next(iter(examples.values()))}")
        from_origin = self.origin.stats().body_bytes - from_origin
        return {
            "system": name,
            "byte_hit_ratio": 1 - from_origin / tally.body_bytes,
            "origin_mib": from_origin / 2**20,
            "inter_cache_mib": (inter_cache_bytes() - between) / 2**20,
            "disk_mib": statistics.mean([*disk, _allocated(stored_files())]) / 2**20,
        }


def _require_pace(seconds: float, planned: float) -> None:
    """Buckets refill by the clock, so a run that drags has more ICCB than it claims."""
    if seconds > planned * (1 + _MOST_DELAY) + 1:
        raise RunFailed(
            f"requests due in {planned:.0f} s took {seconds:.0f} s, which would flatter the "
            "result; lower --rate"
        )


def _allocated(files: Iterable[Path]) -> int:
    total = 0
    for path in files:
        with suppress(FileNotFoundError):
            total += 512 * path.stat().st_blocks
    return total
