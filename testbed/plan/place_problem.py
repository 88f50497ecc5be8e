"""What `plan place` solves: synthetic or traced demand, on equal nodes or a cluster file's."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from controller.placement.instance import NO_NODE, Floats, Instance, Ints, Taste
from coopcache.config import Cluster
from coopcache.errors import BadInput
from coopcache.text.output import printable
from testbed.requests import Requests
from testbed.workloads import zipf_mandelbrot

MOST_ITEMS = 10_000_000
MOST_NODES = 1000


@dataclass(frozen=True, eq=False)
class SiteDemand:
    """Every site asks for `common`, and for its own taste."""

    sites: list[str]
    sizes: Ints
    common: Floats
    tastes: list[Taste]
    label: Callable[[int], tuple[str, int]]
    """An item's object, and its chunk in that object."""


@dataclass(frozen=True, eq=False)
class Problem:
    instance: Instance
    names: list[str]
    label: Callable[[int], tuple[str, int]]


def synthetic_demand(
    sites: list[str], objects: int, zipf: float, shift: float, size: int, site_bandwidth: float
) -> SiteDemand:
    """Objects of one chunk each, named by rank."""
    rates = zipf_mandelbrot(objects, zipf, shift) * (site_bandwidth / size)
    tastes = [Taste()] * len(sites)
    return SiteDemand(sites, np.full(objects, size), rates, tastes, lambda i: (str(i + 1), 0))


def traced_demand(requests: Requests, chunk_size: int) -> SiteDemand:
    """Each site's mean demand for each chunk, over the whole trace."""
    counts = np.maximum(-(-requests.object_sizes // chunk_size), 1)
    if counts.sum(dtype=float) > MOST_ITEMS:
        raise BadInput(f"--trace: it has over {MOST_ITEMS:,} chunks; use a larger --chunk-size")
    if len(requests.site_names) > MOST_NODES:
        raise BadInput(f"--trace: it has over {MOST_NODES:,} sites; group them")
    ends = np.cumsum(counts)
    firsts = ends - counts
    sizes = np.full(ends[-1], chunk_size)
    sizes[ends - 1] = np.maximum(requests.object_sizes - (counts - 1) * chunk_size, 1)
    seconds = float(requests.time[-1] - requests.time[0]) or 1.0
    # For each site, how demand steps up or down from one chunk to the next.
    steps: list[Counter[int]] = [Counter() for _ in requests.site_names]
    for batch in requests.batches(2**16):
        begun = batch.starts // chunk_size
        ended = np.maximum(-(-(batch.starts + batch.length) // chunk_size), begun + 1)
        ended = np.minimum(ended, counts[batch.object])
        for site in np.unique(batch.site).tolist():
            own = batch.site == site
            steps[site].update((firsts[batch.object[own]] + begun[own]).tolist())
            steps[site].subtract(Counter((firsts[batch.object[own]] + ended[own]).tolist()))
    tastes = []
    for step in steps:
        rises = np.zeros(len(sizes) + 1, np.int64)
        rises[list(step)] = list(step.values())
        asked = np.cumsum(rises)
        items = np.flatnonzero(asked)
        tastes.append(Taste(items, asked[items] / seconds))

    def label(item: int) -> tuple[str, int]:
        title = int(np.searchsorted(ends, item, side="right"))
        return requests.object_names[title], item - int(firsts[title])

    return SiteDemand(requests.site_names, sizes, np.zeros(len(sizes)), tastes, label)


def on_equal_nodes(
    demand: SiteDemand, capacity: int, iccb_share: float, parent_capacity: int
) -> Problem:
    """One node for each site. A parent, if it has room, is the last node and lends nothing."""
    sites = len(demand.sites)
    names, parents = list(demand.sites), [NO_NODE] * sites
    if parent_capacity:
        name = "parent"
        while name in names:
            name += "_"
        names, parents = [*names, name], [sites] * sites + [NO_NODE]
    is_site = np.arange(len(names)) < sites
    problem = _assemble(demand, names, np.where(is_site, capacity, parent_capacity), parents)
    iccb = is_site * (iccb_share * problem.instance.node_bandwidth.sum() / sites)
    return replace(problem, instance=replace(problem.instance, up=iccb, down=iccb))


def on_cluster(demand: SiteDemand, cluster: Cluster) -> Problem:
    edges = cluster.edges
    names = [edge.name for edge in edges]
    if unknown := [site for site in demand.sites if site not in names]:
        raise BadInput(
            f"--trace: site {printable(unknown[0])!r} is not an edge of the cluster file; give "
            "sites and edges the same names"
        )
    capacity = np.array([min(edge.capacity, 2**55) for edge in edges])
    parents = [names.index(edge.parent) if edge.parent else NO_NODE for edge in edges]
    problem = _assemble(demand, names, capacity, parents)
    up, down = np.array([(edge.iccb_up, edge.iccb_down) for edge in edges], float).T
    return replace(problem, instance=replace(problem.instance, up=up, down=down))


def _assemble(demand: SiteDemand, names: list[str], capacity: Ints, parents: list[int]) -> Problem:
    tastes = dict(zip(demand.sites, demand.tastes, strict=True))
    no_iccb = np.zeros(len(names))
    instance = Instance(
        demand.sizes,
        demand.common,
        np.array([name in tastes for name in names], float),
        [tastes.get(name, Taste()) for name in names],
        capacity,
        no_iccb,
        no_iccb,
        np.array(parents),
    )
    return Problem(instance, names, demand.label)
