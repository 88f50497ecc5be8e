"""Puts an edge's parts together. It is also the host that the controller link works on."""

import resource
import time
from collections.abc import Mapping
from pathlib import Path

from prometheus_client import CollectorRegistry

from coopcache.config import Cluster, EdgeConfig
from coopcache.config.tuning import Limits
from coopcache.errors import BadInput, RunFailed
from coopcache.model.links import LinkReport
from coopcache.model.locations import Locator
from coopcache.model.planning import EdgePlan, Member, PlanChange
from coopcache.process.daemon import Background
from coopcache.process.trust import Trust
from edge_node.catalog.catalog import Catalog
from edge_node.control.host import EdgeTotals
from edge_node.cooperation.breadcrumbs import Breadcrumbs
from edge_node.cooperation.bucket import TokenBucket
from edge_node.cooperation.cooperator import Cooperator
from edge_node.metrics import EdgeMetrics
from edge_node.operations import Operations
from edge_node.outcomes import Source
from edge_node.path.answer import Cache
from edge_node.path.demand import Demand
from edge_node.path.fetch.network import Network
from edge_node.purge_gate import PurgeGate
from edge_node.roster import Roster
from edge_node.routes import Routes
from edge_node.store.folder import Folder
from edge_node.store.hot import HotChunks
from edge_node.store.purging import Sweeper
from edge_node.store.store import Store
from edge_node.upstream.links import Links
from edge_node.upstream.origins import Door, Origins
from edge_node.upstream.peers import Peers

# For each object whose summary is kept, about one chunk is kept ready, and the counts of one chunk
# that is not stored.
_PER_SUMMARY = 2048


def store_folder(cluster: Cluster, config: EdgeConfig) -> Path:
    return config.store or cluster.node_dir(config.name)


def _hot_bounds(limits: Limits) -> tuple[int, int, int]:
    descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4
    known = limits.record_memory // _PER_SUMMARY
    return limits.hot_memory, min(descriptors, known), known


class Edge:
    def __init__(
        self, cluster: Cluster, config: EdgeConfig, trust: Trust, registry: CollectorRegistry
    ) -> None:
        settings, limits, crumbs = cluster.settings, cluster.limits, cluster.breadcrumbs
        self.config = config
        self._started = now = time.monotonic()
        folder = Folder(store_folder(cluster, config), settings.chunk_size, config.capacity)
        if not cluster.controllers:
            # With no log to catch up on, an edge that seemed behind would be shunned for ever.
            folder.bans.position = 0
        upload, download = (
            TokenBucket(rate, config.burst(rate, settings.chunk_size), now)
            for rate in (config.iccb_up, config.iccb_down)
        )
        self.tasks = Background()
        self.metrics = metrics = EdgeMetrics(registry)
        self.roster = Roster(cluster, config.name)
        origins = Origins(cluster.origins, metrics)
        self.routes = Routes(origins.configs)
        self.cooperator = Cooperator(
            config.name, settings.policy, config.capacity, upload, download, now
        )
        self.cooperator.set_cluster_size(self.roster.leaves)
        self.cooperator.remember(limits.record_memory // _PER_SUMMARY)
        hot = HotChunks(*_hot_bounds(limits))
        self.store = store = Store(folder, self.cooperator.policy, hot, metrics)
        links = Links()
        self.network = network = Network(
            settings.chunk_size,
            limits,
            self.roster,
            origins,
            Peers(self.roster, trust, limits.peer_timeout, links, metrics),
            links,
            self.cooperator,
            Breadcrumbs(crumbs.entries, crumbs.content_timeout, crumbs.query_timeout),
            folder.bans,
            metrics,
            self.tasks,
            always_locate=settings.policy == "adaptive",
        )
        catalog = Catalog(store, limits.record_memory)
        ruled = tuple(rule.prefix for rule in cluster.qos)
        self.demand = Demand(self.cooperator, store, settings.chunk_size, ruled)
        self.cache = Cache(network, store, catalog, self.demand)
        self.sweeper = Sweeper(store)
        self.operations = Operations(self.cache, self.routes, self.sweeper)
        self._wire_gauges()

    async def close(self) -> None:
        await self.tasks.close()
        await self.network.peers.close()
        await self.network.origins.close()
        self.store.close()

    def reload(self, cluster: Cluster, doors: list[Door]) -> None:
        """`doors` are the cluster's origins, as `Origins.prepare` gives them."""
        self.config = config = cluster.node(self.config.name, EdgeConfig)
        network, catalog, limits = self.network, self.cache.catalog, cluster.limits
        for retired in network.origins.replace(doors):
            self.tasks.spawn(retired.close())
        self.routes.follow(network.origins.configs)
        self.roster.refile(cluster)
        self.cooperator.set_cluster_size(self.roster.leaves)
        upload, download = (
            (rate, config.burst(rate, network.chunk_size))
            for rate in (config.iccb_up, config.iccb_down)
        )
        self.cooperator.allow(config.capacity, upload, download, time.monotonic())
        self.cooperator.remember(limits.record_memory // _PER_SUMMARY)
        self.tasks.spawn(self.store.resize(config.capacity))
        network.limits, network.peers.timeout = limits, limits.peer_timeout
        self.cache.downloads.memory.budget = limits.fill_memory
        self.store.hot.resize(*_hot_bounds(limits))
        catalog.reload(limits.record_memory)
        self._wire_gauges()

    @property
    def plan(self) -> EdgePlan:
        return self.cooperator.plan

    @property
    def purge_position(self) -> int:
        return self.network.bans.position

    def totals(self) -> EdgeTotals:
        metrics = self.metrics
        return EdgeTotals(
            uptime=time.monotonic() - self._started,
            served={str(source): tally.value for source, tally in metrics.served.items()},
            lent=metrics.iccb["up"].value,
            borrowed=metrics.iccb["down"].value,
            borrowed_from=dict(self.network.borrowed_from),
            refusals=sum(tally.value for tally in metrics.iccb_refusals.values()),
            stored_bytes=self.store.policy.used,
            stored_chunks=len(self.store.index),
            from_origin=metrics.fetched[Source.ORIGIN].value,
            not_borrowed={str(why): tally.value for why, tally in metrics.not_borrowed.items()},
            links=self._links(),
        )

    def use_mapping(self, mapping: Locator) -> None:
        self.network.mapping = mapping

    def use_gate(self, gate: PurgeGate) -> None:
        self.cache.gate = gate

    def follow(self, change: PlanChange) -> None:
        self.cooperator.follow(change, time.monotonic())

    def set_members(self, members: list[Member]) -> None:
        self.roster.update(members)
        self.cooperator.set_cluster_size(self.roster.leaves)

    async def purge(self, path: str, prefix: bool, position: int | None) -> None:
        await self.operations.purge(path, prefix, position)

    async def preload(self, path: str, rate: float, headers: Mapping[str, str]) -> int:
        try:
            return (await self.operations.preload(path, rate, headers)).length or 0
        except BadInput as error:
            raise RunFailed(str(error)) from None

    def _links(self) -> list[LinkReport]:
        links, mapping = self.network.links.report(self.roster.ancestors), self.network.mapping
        if mapping and mapping.round_trip:
            links.append(LinkReport("mapping", "farthest", mapping.round_trip))
        return links

    def _wire_gauges(self) -> None:
        metrics, cooperator = self.metrics, self.cooperator
        for direction, bucket in (("up", cooperator.upload), ("down", cooperator.download)):
            metrics.iccb_limit.labels(direction).set(bucket.rate)
            metrics.iccb_burst.labels(direction).set(bucket.burst)
        metrics.links = self._links
        metrics.store_capacity.set(self.config.capacity)
        metrics.store_used.set_function(lambda: cooperator.policy.used)
        metrics.store_chunks.set_function(lambda: len(self.store.index))
        metrics.plan_version.set_function(lambda: cooperator.plan.version)
