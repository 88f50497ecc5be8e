"""The random networks of Tang and Xu's experiments, and the instances of Bektas et al.'s."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from controller.placement.design import Instance
from controller.placement.qos.network import Network
from controller.placement.qos.problem import Floats
from testbed.workloads import zipf_mandelbrot

_DESIGN_PLANE = 10_000


def waxman(rng: Generator, nodes: int = 100, side: float = 1000) -> Network:
    """A connected Waxman network, with the mean degree that beta1 = 0.1 gives 100 nodes."""
    while True:
        points = rng.uniform(0, side, (nodes, 2))
        distance = _distances(points, points)
        chance = 0.1 * 99 / (nodes - 1) * np.exp(-distance / (0.6 * math.sqrt(2) * side))
        linked = np.argwhere(np.triu(rng.random((nodes, nodes)) < chance, 1)).tolist()
        network = Network(nodes, {(u, v): float(distance[u, v]) for u, v in linked})
        if not network.cut_off_from(0):
            return network


@dataclass(frozen=True)
class RandomDesign:
    instance: Instance
    direct_cost: float
    """Of serving every client from the origin, by which the paper divides its costs."""


def random_design(
    rng: Generator, sites: int, clients: int, objects: int, *, own_tastes: bool = False
) -> RandomDesign:
    """Section 5's parameters, with points on a plane in place of its Inet topologies.

    With `own_tastes` each client ranks the objects differently, which is the harder problem.
    """
    origin, site_at, client_at = (
        rng.uniform(0, _DESIGN_PLANE, (n, 2)) for n in (1, sites, clients)
    )
    size = rng.random(objects)
    demand = np.tile(zipf_mandelbrot(objects, 0.733, 0), (clients, 1))
    instance = Instance(
        fixed_cost=rng.uniform(200, 1000, sites),
        capacity=rng.uniform(0.01, 0.5, sites) * size.sum(),
        origin_cost=_distances(origin, site_at)[0],
        size=size,
        link_cost=_distances(client_at, site_at),
        demand=rng.permuted(demand, axis=1) if own_tastes else demand,
    )
    direct = _distances(origin, client_at)[0]
    direct *= 2 * instance.origin_cost.mean() / direct.mean()
    return RandomDesign(instance, float(direct @ instance.volume.sum(axis=1)))


def _distances(these: Floats, those: Floats) -> Floats:
    distances: Floats = np.linalg.norm(these[:, None] - those, axis=2)
    return distances
