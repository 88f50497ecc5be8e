"""The three-tier transit-stub network of Kawabata et al. (their Fig. 4 and Table I)."""

import random
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

# The paper gives no densities. Each domain is a random tree with further links at these odds.
_LINK_ODDS = (0.6, 0.3, 0.1)


@dataclass(frozen=True)
class Shape:
    """One tier-2 domain hangs from each tier-1 router."""

    cores: int = 3
    routers: tuple[int, int, int] = (3, 8, 15)
    """In one domain of each tier."""
    stubs: int = 2
    """Tier-3 domains on each tier-2 router."""
    servers: int = 50
    users: int = 5000


class ThreeTier:
    """Routers are numbers, those of tier 1 first. Servers fill one tier-3 domain."""

    def __init__(self, shape: Shape, seed: int) -> None:
        self._random = random.Random(seed)
        self._shape = shape
        self._links: list[tuple[int, int]] = []
        self.routers = 0
        cores = [self._domain(0) for _ in range(shape.cores)]
        self.core_routers = self.routers
        for one, other in combinations(cores, 2):
            self._links.append((self._random.choice(one), self._random.choice(other)))
        stubs: list[tuple[int, range]] = []
        for core_number, core in enumerate(cores, 1):
            for core_router in core:
                for router in self._domain(1, below=core_router):
                    for _ in range(shape.stubs):
                        prefix = (
                            core_number << 48 | (core_router + 1) << 32 | (len(stubs) + 1) << 16
                        )
                        stubs.append((prefix, self._domain(2, below=router)))
        _, server_domain = stubs.pop(self._random.randrange(len(stubs)))
        self.servers = self._random.choices(server_domain, k=shape.servers)
        """The router of each server."""
        homes = self._random.choices(stubs, k=shape.users)
        self.users = [self._random.choice(domain) for _, domain in homes]
        """The access router of each user."""
        self.addresses = [prefix | user + 1 for user, (prefix, _) in enumerate(homes)]
        self._toward = self._next_hops()

    def path(self, start: int, end: int) -> list[int]:
        """A shortest path, with both its ends."""
        toward, path = self._toward[end], [start]
        while start != end:
            path.append(start := toward[start])
        return path

    def core_links(self, path: list[int]) -> int:
        """How many links between tier-1 routers a path crosses."""
        core = self.core_routers
        return sum([one < core > other for one, other in pairwise(path)])

    def _domain(self, tier: int, below: int | None = None) -> range:
        members = range(self.routers, self.routers + self._shape.routers[tier])
        self.routers = members.stop
        tree = {(self._random.randrange(members[0], router), router) for router in members[1:]}
        self._links += [
            pair
            for pair in combinations(members, 2)
            if pair in tree or self._random.random() < _LINK_ODDS[tier]
        ]
        if below is not None:
            self._links.append((below, self._random.choice(members)))
        return members

    def _next_hops(self) -> list[memoryview]:
        ends = np.array(self._links, dtype=np.int32).T
        graph = coo_array((np.ones(ends.shape[1]), ends), shape=(self.routers, self.routers))
        _, before = shortest_path(
            graph.tocsr(), "D", directed=False, return_predecessors=True, unweighted=True
        )
        return [memoryview(row) for row in before]
