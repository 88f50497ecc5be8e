"""Runs the viewers against one system after another, and counts bytes and waits."""

import math
import statistics
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from coopcache.errors import RunFailed
from testbed.bench.servers import scratch
from testbed.contest import systems
from testbed.contest.demand import Demand
from testbed.contest.felt import felt
from testbed.contest.systems import System
from testbed.links import LinkSet
from testbed.links.cluster import LinkedCluster
from testbed.links.network import Network
from testbed.load import Tally, replay
from testbed.origin.process import RunningOrigin
from testbed.progress import Show
from testbed.requests import Requests
from testbed.simulator import Scenario

Figures = dict[str, object]
_DISK_SAMPLE_EVERY = 2.0
_MOST_DELAY = 0.02
_OVERTIME = 5.0
_BURST_CHUNKS = 4
_COMPLAINTS = 10
# An LRU cache remembers only its last requests. These are many more than it has room for.
_REQUESTS_A_SLOT = 4


@dataclass
class Contest:
    demand: Demand
    slots: int
    """The chunks that each site has room for."""
    chunk_size: int
    iccb_share: float
    links: LinkSet | None
    origin: RunningOrigin
    show: Show
    stop: threading.Event = field(default_factory=threading.Event)

    @property
    def scenario(self) -> Scenario:
        capacity = systems.capacity_for(self.slots, self.chunk_size)
        warmup = (self.demand.warm_requests + 0.5) / len(self.demand.requests)
        links = self.links or LinkSet()
        scenario = Scenario(capacity, self.iccb_share, None, self.chunk_size, warmup, links=links)
        if not self.links:
            return scenario
        # The daemons' default. In a short run, a deeper bucket would be a good part of all ICCB.
        burst = max(
            _BURST_CHUNKS * self.chunk_size, round(scenario.iccb_rate(self.demand.requests))
        )
        return replace(scenario, iccb_burst=burst)

    @property
    def iccb(self) -> float:
        return self.scenario.iccb_rate(self.demand.requests)

    def cluster(self, folder: Path, policy: str) -> LinkedCluster:
        requests, url = self.demand.requests, self.origin.url
        return systems.coopcache_cluster(
            folder, url, self.links, requests, self.scenario, policy, self.stop
        )

    def coopcache(self, cluster: LinkedCluster) -> Figures:
        system = systems.coopcache(cluster)
        try:
            self.watch(system, self.demand.warm_up, "warming up")
            return self._count(system, metered=True)
        except RunFailed as error:
            # The logs go with the folder.
            raise RunFailed("\n".join([str(error), *_last_complaints(cluster)])) from None

    def rivals(self, with_nginx: bool) -> Iterator[Figures]:
        if with_nginx:
            yield self._nginx(sharded=False)
            yield (sharded := self._nginx(sharded=True))
            if self.links and sharded["links_lifted"]:
                # What it keeps when it can have all the bandwidth that it needs.
                ample = replace(self, links=self.links.with_peer_rate(math.inf))
                yield ample._nginx(sharded=True) | {"system": "nginx, sharded, no peer limit"}
        if self.links:
            with Network() as network:
                self._lay(network, self.links)
                system = systems.no_cache(self.origin.url, self.demand.sites, network)
                yield self._count(system, metered=False)

    def watch(self, system: System, views: Requests, what: str) -> None:
        """At the demand's own pace."""
        self._replay(system, views, paced=True, what=what)

    def _nginx(self, sharded: bool) -> Figures:
        """It meters nothing, so what it keeps depends only on the order of the requests."""
        demand, url = self.demand, self.origin.url
        with scratch() as folder, ExitStack() as stack:
            network = stack.enter_context(Network()) if self.links else None
            self._lay(network, LinkSet())
            segment = self.chunk_size if demand.behaviour.bitrate else None
            system = stack.enter_context(
                systems.nginx(folder, url, demand.sites, self.slots, sharded, network, segment)
            )
            enough = _REQUESTS_A_SLOT * self.slots * len(demand.sites)
            last = demand.requests.part(max(0, demand.warm_requests - enough), demand.warm_requests)
            self._replay(system, last, paced=False, what="warming up")
            self._lay(network, self.links)
            return self._count(system, metered=False)

    def _count(self, system: System, metered: bool) -> Figures:
        from_origin, between = self.origin.stats().body_bytes, system.inter_cache_bytes()
        disk, began = [], time.monotonic()
        next_sample, lifted, in_time = began, False, 1.0

        def look(so_far: Tally) -> None:
            nonlocal next_sample, lifted, in_time
            now = time.monotonic()
            if now > next_sample:
                disk.append(_allocated(system.stored_files()))
                next_sample = now + _DISK_SAMPLE_EVERY
            if self.links and not lifted and now > began + self.demand.counted_seconds + _OVERTIME:
                # An overloaded link would take minutes to drain, and every byte must be counted.
                self._lay(system.network, LinkSet())
                lifted, in_time = True, so_far.body_bytes / int(self.demand.counted.length.sum())

        paced = metered or bool(self.links)
        # A rival that overloads its links may fail requests, and that is part of its result.
        may_fail = bool(self.links) and not metered
        tally = self._replay(system, self.demand.counted, paced, "counting", look, may_fail)
        if self.links:
            self._lay(system.network, self.links)
        elif metered:
            _require_pace(time.monotonic() - began, self.demand.counted_seconds)
        from_origin = self.origin.stats().body_bytes - from_origin
        kept = 1 - from_origin / tally.body_bytes
        figures: Figures = {
            "system": system.name,
            "byte_hit_ratio": kept,
            "origin_mib": from_origin / 2**20,
            "inter_cache_mib": (system.inter_cache_bytes() - between) / 2**20,
            "disk_mib": statistics.mean([*disk, _allocated(system.stored_files())]) / 2**20,
        }
        if not self.links:
            return figures
        return figures | felt(tally) | {"links_lifted": lifted, "kept_in_time": kept * in_time}

    def _replay(
        self,
        system: System,
        requests: Requests,
        paced: bool,
        what: str,
        look: Callable[[Tally], None] = lambda tally: None,
        may_fail: bool = False,
    ) -> Tally:
        def progress(tally: Tally) -> None:
            if self.stop.is_set():
                raise RunFailed("interrupted")
            if tally.examples and not (may_fail and tally.body_bytes):
                example = next(iter(tally.examples.values()))
                raise RunFailed(f"{system.name}: requests failed: {example}")
            self.show(tally.views / len(requests), f"{system.name}: {what}")
            look(tally)

        if not paced:
            return replay(requests, system.urls, None, 8, progress)
        # No player waits for another to finish.
        most = len(requests) if self.demand.behaviour.bitrate else 256
        return replay(requests, system.urls, 1.0, most, progress, behaviour=self.demand.behaviour)

    def _lay(self, network: Network | None, links: LinkSet | None) -> None:
        if network and links:
            network.equip(self.demand.sites, links)


def _require_pace(seconds: float, planned: float) -> None:
    """Buckets refill by the clock, so a run that drags has more ICCB than it claims."""
    if seconds > planned * (1 + _MOST_DELAY) + 1:
        raise RunFailed(
            f"requests due in {planned:.0f} s took {seconds:.0f} s, which would flatter the "
            "result; lower --rate"
        )


def _last_complaints(cluster: LinkedCluster) -> list[str]:
    logs = (cluster.log_file(name).read_text(errors="replace") for name in cluster.running)
    lines = (line for log in logs for line in log.splitlines())
    complaints = sorted(line for line in lines if " WARNING " in line or " ERROR " in line)
    return complaints[-_COMPLAINTS:]


def _allocated(files: Iterable[Path]) -> int:
    total = 0
    for path in files:
        with suppress(FileNotFoundError):
            total += 512 * path.stat().st_blocks
    return total
