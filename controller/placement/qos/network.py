"""From a graph to the problems that the algorithms solve."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from controller.placement.qos.problem import ROUNDING, Flags, Floats, Tree

_SOURCES_AT_ONCE = 256


class Network:
    """Nodes 0 to `size` - 1, and the length of the two-way link between some pairs of them."""

    def __init__(self, size: int, links: Mapping[tuple[int, int], float]) -> None:
        self.size = size
        self._length: dict[tuple[int, int], float] = {}
        for (one, other), length in links.items():
            shortest = min(length, links.get((other, one), length))
            self._length[one, other] = self._length[other, one] = shortest
        ends = np.array(list(self._length), dtype=np.int32).reshape(-1, 2).T
        lengths = np.array(list(self._length.values()), dtype=float)
        self._graph = csr_array((lengths, tuple(ends)), shape=(size, size))

    @property
    def link_lengths(self) -> list[float]:
        return [length for (one, other), length in self._length.items() if one < other]

    def cut_off_from(self, origin: int) -> list[int]:
        """The nodes with no path to the origin."""
        _, part = connected_components(self._graph, directed=False)
        return [int(node) for node in np.flatnonzero(part != part[origin])]

    def shortest_path_tree(self, origin: int) -> Tree:
        if cut_off := self.cut_off_from(origin):
            raise ValueError(f"node {cut_off[0]} has no path to the origin")
        _, parent = dijkstra(self._graph, indices=origin, return_predecessors=True)
        parent[origin] = -1
        lengths = [self._length.get(link, 0.0) for link in enumerate(parent.tolist())]
        return Tree(parent.astype(np.intp), np.array(lengths, dtype=float))

    def within(self, bounds: Floats) -> Flags:
        """[v, w] is set if w is within v's bound. The distances are never all held at once."""
        limits = bounds * ROUNDING
        within = np.empty((self.size, self.size), dtype=bool)
        for start in range(0, self.size, _SOURCES_AT_ONCE):
            some = np.arange(start, min(start + _SOURCES_AT_ONCE, self.size))
            distance = dijkstra(self._graph, indices=some, limit=limits[some].max())
            within[some] = distance <= limits[some, None]
        return within
