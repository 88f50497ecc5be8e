"""Feeds requests to a simulated network, and measures it."""

from collections.abc import Callable, Iterator
from typing import cast

from coopcache.config import PolicyName
from coopcache.errors import BadInput
from coopcache.ids import nth_chunk, object_id
from testbed.requests import Requests
from testbed.simulator.baselines import HashLru, SiblingLru
from testbed.simulator.cluster import Cluster
from testbed.simulator.network import Network
from testbed.simulator.result import Result, Tally
from testbed.simulator.scenario import POLICIES, Scenario

_BASELINES = {"independent-lru": Network, "sibling-lru": SiblingLru, "hash-lru": HashLru}
_BATCH = 8192
_MOST_CHUNKS = 200_000_000

Progress = Callable[[int], object]
"""Is told of each further so many requests."""


def simulate(
    requests: Requests, policy: str, scenario: Scenario, progress: Progress | None = None
) -> Result:
    """Runs one policy. The same arguments always give the same result."""
    return measure(build(requests, policy, scenario), requests, progress)


def check_policy(policy: str) -> None:
    if policy not in POLICIES:
        raise BadInput(f"--policy: {policy!r} is not a policy; choose from {', '.join(POLICIES)}")


def build(requests: Requests, policy: str, scenario: Scenario) -> Network:
    check_policy(policy)
    scenario = scenario.timed_for(requests, policy)
    chunks = requests.length.sum(dtype=float) / scenario.chunk_size
    if chunks > max(_MOST_CHUNKS, 10 * len(requests)):
        raise BadInput(
            f"the requests read {chunks:,.0f} chunks, which would take hours and may not fit in "
            "memory; use fewer requests, a smaller --size or a larger --chunk-size"
        )
    sites, rate = len(requests.site_names), scenario.iccb_rate(requests)
    start = float(requests.time[0])
    if policy in _BASELINES:
        return _BASELINES[policy](scenario, sites, rate, start)
    return Cluster(scenario, sites, rate, start, cast(PolicyName, policy))


def measure(network: Network, requests: Requests, progress: Progress | None = None) -> Result:
    warm = int(len(requests) * network.scenario.warmup)
    hashes = object_hashes(requests)
    _replay(network, requests, hashes, range(warm), progress)
    network.tally = Tally()
    spent = sum(edge.download.spent for edge in network.edges)
    _replay(network, requests, hashes, range(warm, len(requests)), progress)
    seconds = float(requests.time[-1] - requests.time[warm])
    stored = sum(sum(edge.held.values()) for edge in network.edges)
    distinct = {chunk: size for edge in network.edges for chunk, size in edge.held.items()}
    return Result(
        network.tally,
        iccb_bytes=sum(edge.download.spent for edge in network.edges) - spent,
        iccb_allowed=sum(edge.download.rate for edge in network.edges) * seconds,
        duplicated=1 - sum(distinct.values()) / stored if stored else 0.0,
        tuning=network.tuning,
    )


def object_hashes(requests: Requests) -> list[int]:
    return [object_id(f"/{name}") for name in requests.object_names]


def _replay(
    network: Network, requests: Requests, hashes: list[int], rows: range, progress: Progress | None
) -> None:
    """A viewer's chunks are all read at the instant of the request, from the first on."""
    chunk_size, edges, request = network.scenario.chunk_size, network.edges, network.request
    due = -float("inf")
    for row, now, site, title, size, read in _rows(requests, rows, progress):
        if now >= due:
            due = network.advance(now, row / len(requests))
        if size <= chunk_size:
            request(edges[site], hashes[title], size, read, now)
            continue
        for index, start in enumerate(range(0, max(read, 1), chunk_size)):
            chunk = nth_chunk(hashes[title], index)
            length = min(size - start, chunk_size)
            request(edges[site], chunk, length, min(read - start, length), now)


def _rows(
    requests: Requests, rows: range, progress: Progress | None
) -> Iterator[tuple[int, float, int, int, int, int]]:
    for first in rows[::_BATCH]:
        batch = slice(first, min(first + _BATCH, rows.stop))
        titles = requests.object[batch]
        yield from zip(
            range(batch.start, batch.stop),
            requests.time[batch].tolist(),
            requests.site[batch].tolist(),
            titles.tolist(),
            requests.object_sizes[titles].tolist(),
            requests.length[batch].tolist(),
            strict=True,
        )
        if progress:
            progress(batch.stop - batch.start)
