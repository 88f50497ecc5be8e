"""The cost model of Borst, Gupta and Walid: equal leaves under one parent, below the origin."""

import math
from dataclasses import dataclass

import numpy as np

from controller.placement.instance import Floats, Instance
from coopcache.errors import BadInput


@dataclass(frozen=True)
class LinkCosts:
    """The cost of a byte from origin to parent (c0), parent to leaf (c) and leaf to leaf (c')."""

    origin: float = 2.0
    parent: float = 1.0
    peer: float = 1.0

    def __post_init__(self) -> None:
        if not all(0 <= cost < math.inf for cost in (self.origin, self.parent, self.peer)):
            raise BadInput("link costs must be finite, and zero or more")
        if self.peer > self.miss:
            raise BadInput("a peer must cost no more than the origin and parent links together")

    @property
    def miss(self) -> float:
        return self.origin + self.parent

    def savings(self, leaves: int) -> Floats:
        """[copies at leaves, copies at the parent]: the saving when every leaf asks once.

        A sole copy saves the paper's c''', and each further copy c'.
        """
        copies = np.arange(leaves + 1)[:, None]
        elsewhere = np.maximum((self.miss - self.peer) * (copies > 0), [0, self.origin])
        return np.asarray(copies * self.miss + (leaves - copies) * elsewhere, np.float64)

    def saving_matrix(self, instance: Instance) -> Floats:
        """[asker, holder]: the saving on one byte."""
        matrix = np.full((instance.nodes, instance.nodes), self.miss - self.peer, np.float64)
        for node, *ancestors in instance.chains:
            matrix[node, ancestors] = self.origin
            matrix[node, node] = self.miss
        return matrix
