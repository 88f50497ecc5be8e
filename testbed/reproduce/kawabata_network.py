"""Kawabata et al.'s four schemes, run on the product's mapping table, breadcrumbs and LRU."""

from collections import Counter
from dataclasses import dataclass
from enum import Enum
from itertools import pairwise

import numpy as np

from coopcache.config.mapping import MappingSettings
from edge_node.cooperation.breadcrumbs import Breadcrumbs
from edge_node.cooperation.policies.lru import Lru
from mapping_server.table import MappingTable
from testbed.reproduce.three_tier import ThreeTier
from testbed.workloads import zipf_mandelbrot

CONTENT_PACKETS = 100
ZIPF = 0.75
# Table III. The paper's counts never fade, and a requester is listed once its transfer could end.
MSCR = MappingSettings(
    max_entries=100,
    max_pcls=30,
    returned_pcls=1,
    activation="delay",
    activation_delay=CONTENT_PACKETS,
).model_copy(update={"half_life": 1e15})
# Table II: entries, T_f and T_q.
CRUMBS = (50, 3000, 300)


class Scheme(Enum):
    IP = "IP"
    CACHE = "IP + Cache"
    MSCR = "IP + Cache + MSCR"
    CRUMBS = "IP + Cache + MSCR + BC"


@dataclass(frozen=True)
class Demand:
    requests: int
    """Counted, after as many again that are not."""
    rate: float
    """Requests in a unit of time, from all users."""
    seed: int
    contents: int = 10_000


@dataclass(frozen=True)
class Outcome:
    """Percentages of requests, but for the last."""

    hit_ratio: float
    referred: float
    """The mapping server named a location."""
    stale: float
    """It named one, and the query sent there found no copy."""
    core_packets: int


class _Cache(Lru):
    """Contents have size 1."""

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self.held: set[int] = set()

    def use(self, content: int, now: float) -> None:
        if content in self.held:
            self.hit(content, now)
        else:
            self.held.add(content)
            self.held.difference_update(self.restore(content, 1, now))


class Network:
    """A transfer takes no time. A cache serves its own users, and queries that are led to it."""

    def __init__(self, topology: ThreeTier, scheme: Scheme, cache_size: int) -> None:
        self.tally = Counter[str]()
        self.caches = {}
        if scheme is not Scheme.IP:
            self.caches = {router: _Cache(cache_size) for router in topology.users}
        self._topology = topology
        mapped = scheme in (Scheme.MSCR, Scheme.CRUMBS)
        self._table = MappingTable(MSCR, spread=False) if mapped else None
        self._names = [str(router) for router in range(topology.routers)]
        self._crumbs = [Breadcrumbs(*CRUMBS) for _ in self._names if scheme is Scheme.CRUMBS]

    def request(self, user: int, content: int, now: float) -> None:
        topology = self._topology
        home = topology.users[user]
        holders: tuple[str, ...] = ()
        if self._table is not None:
            holders = self._table.locate(content, str(user), topology.addresses[user], now).holders
        source = home if self._has(home, content) else None
        if source is None and holders:
            source = self._query(home, topology.users[int(holders[0])], content, now)
            self.tally["referred"] += 1
            self.tally["stale"] += source is None
        server = topology.servers[content % len(topology.servers)]
        if source is None:
            source = self._query(home, server, content, now)
        if source is not None:
            self.tally["hits"] += 1
            self.caches[source].lent(content, now)
        self._deliver(server if source is None else source, home, content, now)

    def _has(self, router: int, content: int) -> bool:
        return router in self.caches and content in self.caches[router].held

    def _query(self, home: int, target: int, content: int, now: float) -> int | None:
        """The router whose cache answers a query sent toward `target`, if any does."""
        path, source = self._topology.path(home, target), None
        for step, router in enumerate(path if self._crumbs else ()):
            if router == target and self._has(target, content):
                break
            source = self._follow_trail(router, path[max(step - 1, 0)], content, now)
            if source is not None:
                del path[step + 1 :]
                break
        self.tally["core_packets"] += self._topology.core_links(path)
        return target if source is None and self._has(target, content) else source

    def _follow_trail(self, start: int, asker: int, content: int, now: float) -> int | None:
        names, trail = self._names, [start]
        while below := self._crumbs[trail[-1]].follow(content, names[asker], now):
            asker = trail[-1]
            trail.append(router := int(below))
            if self._has(router, content):
                self.tally["core_packets"] += self._topology.core_links(trail)
                return router
            if trail.count(router) > 1:
                break
        if len(trail) > 1:
            for router, dead_end in pairwise(trail):
                self._crumbs[router].erase(content, names[dead_end])
            self.tally["core_packets"] += 2 * self._topology.core_links(trail)
        return None

    def _deliver(self, source: int, home: int, content: int, now: float) -> None:
        path = self._topology.path(source, home)
        self.tally["core_packets"] += CONTENT_PACKETS * self._topology.core_links(path)
        upstream = None
        for router, below in pairwise(path if self._crumbs else ()):
            self._crumbs[router].leave(content, upstream, self._names[below], now)
            upstream = self._names[router]
        if self.caches:
            self.caches[home].use(content, now)


def simulate(topology: ThreeTier, scheme: Scheme, cache_size: int, demand: Demand) -> Outcome:
    """One seed gives every scheme the same requests."""
    network = Network(topology, scheme, cache_size)
    popularity = zipf_mandelbrot(demand.contents, ZIPF, 0)
    filling, asking = np.random.default_rng(demand.seed).spawn(2)
    # Thousands of caches would take millions of requests to fill, so each starts full.
    draws = filling.choice(demand.contents, (len(network.caches), 3 * cache_size), p=popularity)
    for cache, history in zip(network.caches.values(), draws.tolist(), strict=True):
        for content in reversed(list(dict.fromkeys(history))[:cache_size]):
            cache.use(content, 0)
    count = 2 * demand.requests
    users = asking.integers(len(topology.users), size=count).tolist()
    contents = asking.choice(demand.contents, count, p=popularity).tolist()
    times = asking.exponential(1 / demand.rate, count).cumsum().tolist()
    for number, request in enumerate(zip(users, contents, times, strict=True)):
        if number == demand.requests:
            network.tally.clear()
        network.request(*request)
    tally = network.tally
    hits, referred, stale = (
        100 * tally[k] / demand.requests for k in ("hits", "referred", "stale")
    )
    return Outcome(hits, referred, stale, tally["core_packets"])
