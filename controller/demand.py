"""A snapshot of popularity: all that planning knows about viewers."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from controller.counts import ChunkIds
from controller.placement.instance import NO_NODE, Floats, Instance, Ints, Taste, locate
from coopcache.model.planning import Member, Title


@dataclass(frozen=True, eq=False)
class Demand:
    """An edge's smoothed count of a chunk is its weight times `common`, plus its taste."""

    chunks: ChunkIds
    """Ascending."""
    sizes: Ints
    counts: Floats
    """Smoothed requests from all edges."""
    request_rate: float
    """Requests a second from all edges, in busy times."""
    common: Floats
    weights: dict[str, float]
    tastes: dict[str, Taste] = field(default_factory=dict)
    titles: dict[str, Title] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.chunks)

    def including(self, chunks: ChunkIds, sizes: Ints) -> "Demand":
        """Adds chunks that nobody has asked for yet. Known chunks stay as they are."""
        chunks, firsts = np.unique(chunks, return_index=True)
        new = ~locate(self.chunks, chunks)[0]
        if not new.any():
            return self
        places = np.searchsorted(self.chunks, chunks[new])
        return Demand(
            np.insert(self.chunks, places, chunks[new]),
            np.insert(self.sizes, places, sizes[firsts][new]),
            np.insert(self.counts, places, 0),
            self.request_rate,
            np.insert(self.common, places, 0),
            self.weights,
            {
                edge: Taste(items + np.searchsorted(places, items, side="right"), counts)
                for edge, (items, counts) in self.tastes.items()
            },
            self.titles,
        )

    def instance(self, members: Sequence[Member]) -> Instance:
        """Items are places in `chunks`, and nodes places in `members`."""
        per_count = self.request_rate / (self.counts.sum() or 1)
        nodes = {member.name: node for node, member in enumerate(members)}
        tastes = [self.tastes.get(member.name, Taste()) for member in members]
        return Instance(
            self.sizes,
            self.common * per_count,
            np.array([self.weights.get(member.name, 0) for member in members], np.float64),
            [Taste(items, counts * per_count) for items, counts in tastes],
            np.array([min(member.capacity, 2**55) for member in members], np.int64),
            np.array([member.iccb_up if member.peer else 0 for member in members], np.float64),
            np.array([member.iccb_down for member in members], np.float64),
            np.array([nodes.get(member.parent or "", NO_NODE) for member in members], np.int64),
        )
