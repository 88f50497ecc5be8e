"""Turns a workload into requests."""

import numpy as np
from numpy.typing import NDArray

from coopcache.errors import BadInput
from testbed.requests import Requests
from testbed.workloads import video
from testbed.workloads.workload import Workload
from testbed.workloads.zipf import ZipfDemand

DEFAULT_RATE = 100.0


def generate(workload: Workload) -> Requests:
    """Objects are listed by name, so that neither a name nor an index hints at popularity."""
    random = np.random.default_rng(workload.seed)
    if workload.kind == "video":
        time, site, title = video.arrivals(random, workload.requests, workload.sites)
        if workload.rate:
            time *= video.NATURAL_RATE / workload.rate
        titles, title = np.unique(title, return_inverse=True)
        sizes = video.sizes(random, len(titles), workload.size)
        length = video.watched(random, sizes[title])
    else:
        site, title = ZipfDemand(workload).draw(random, np.arange(workload.requests))
        time = np.cumsum(random.exponential(1 / (workload.rate or DEFAULT_RATE), len(site)))
        sizes = np.full(max(workload.objects, int(title.max()) + 1), workload.size)
        length = sizes[title]
    by_name = _by_name(len(sizes))
    return Requests(
        time=time - time[0],
        site=site,
        object=np.argsort(by_name)[title],
        length=length,
        site_names=[f"e{number}" for number in range(1, workload.sites + 1)],
        object_names=title_names(by_name),
        object_sizes=sizes[by_name],
    )


def true_popularity(workload: Workload) -> NDArray[np.float64]:
    """The share of each site's requests that goes to each object of `generate(workload)`."""
    if workload.kind != "steady":
        raise BadInput(f"{workload.kind} demand has no fixed popularity; use --workload steady")
    return ZipfDemand(workload).shares()[:, _by_name(workload.objects)]


def title_names(titles: NDArray[np.int64]) -> list[str]:
    """The same for every seed, so that separate runs of viewers agree on what is popular."""
    return [f"{code:016x}" for code in _scramble(titles).tolist()]


def _by_name(count: int) -> NDArray[np.int64]:
    return np.argsort(_scramble(np.arange(count)))


def _scramble(titles: NDArray[np.int64]) -> NDArray[np.uint64]:
    """SplitMix64, which is one-to-one: no two titles share a name."""
    code = (titles.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for bits, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        code = (code ^ (code >> np.uint64(bits))) * np.uint64(factor)
    return code
