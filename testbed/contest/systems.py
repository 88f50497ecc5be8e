"""The systems that compete, each with the same disk at every site and the same links."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from edge_node.store.chunkfile import footprint
from testbed.bench.nginx_fleet import Wiring, nginx_fleet
from testbed.links import LinkSet
from testbed.links.cluster import LinkedCluster
from testbed.links.network import Network
from testbed.links.relay import Route, Way
from testbed.ports import free_ports
from testbed.requests import Requests
from testbed.simulator import Scenario

_RECORD = 450


@dataclass(frozen=True)
class System:
    name: str
    urls: Sequence[str]
    network: Network | None
    inter_cache_bytes: Callable[[], int] = int
    stored_files: Callable[[], Iterable[Path]] = tuple


def capacity_for(chunks: int, chunk_size: int) -> int:
    return chunks * footprint(chunk_size, _RECORD)


def coopcache_cluster(
    folder: Path,
    origin: str,
    links: LinkSet | None,
    requests: Requests,
    scenario: Scenario,
    policy: str,
    cancel: threading.Event | None = None,
) -> LinkedCluster:
    """The live cluster that the scenario describes."""
    scenario = scenario.timed_for(requests, policy)
    iccb = f"{scenario.iccb_rate(requests):.0f}B/s"
    edge = {"capacity": scenario.capacity, "iccb_up": iccb, "iccb_down": iccb}
    return LinkedCluster(
        folder,
        origin,
        links,
        cancel=cancel,
        edges=len(requests.site_names),
        edge=edge | {"iccb_burst": scenario.burst},
        policy=policy,
        chunk_size=scenario.chunk_size,
        plan_interval=f"{scenario.plan_interval:.3f}",
        report_interval=f"{scenario.report_interval:.3f}",
    )


def coopcache(cluster: LinkedCluster) -> System:
    names = [edge.name for edge in cluster.cluster.edges]
    return System(
        f"coopcache, {cluster.cluster.settings.policy}",
        [cluster.url(name) for name in names],
        cluster.network if cluster.links else None,
        lambda: sum(cluster.admin(name)["lent"] for name in names),
        lambda: cluster.folder.glob("*/chunks/*/*"),
    )


@contextmanager
def nginx(
    folder: Path,
    origin: str,
    sites: Sequence[str],
    slots: int,
    sharded: bool,
    network: Network | None,
    segment: int | None,
) -> Iterator[System]:
    wiring = _Relayed(network, sites) if network else Wiring()
    with nginx_fleet(origin, folder, len(sites), slots, sharded, wiring, segment) as fleet:
        yield System(
            "nginx, sharded by hash" if sharded else "nginx, independent",
            fleet.urls,
            network,
            fleet.inter_cache_bytes,
            lambda: folder.glob("cache*/*"),
        )


def no_cache(origin: str, sites: Sequence[str], network: Network) -> System:
    return System("no cache", [network.behind(origin, f"{site}/origin") for site in sites], network)


class _Relayed(Wiring):
    def __init__(self, network: Network, sites: Sequence[str]) -> None:
        self._network, self._sites = network, sites
        for number, site in enumerate(sites):
            network.know(site, self.source(number))

    def origin(self, site: int, url: str) -> str:
        return self._network.behind(url, f"{self._sites[site]}/origin")

    def cache(self, site: int, port: int) -> int:
        owner, [dialled] = self._sites[site], free_ports(1)
        ways = {name: Way([f"{name}/peer"], [f"{owner}/peer"]) for name in self._sites}
        self._network.listen(dialled, Route(("127.0.0.1", port), ways=ways | {owner: Way()}))
        return dialled

    def source(self, site: int) -> str:
        return f"127.0.1.{site + 1}"
