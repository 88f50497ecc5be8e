"""Feeds requests to a simulated network, and measures it."""

from collections.abc import Callable, Iterator
from typing import cast

from coopcache.config import PolicyName
from coopcache.errors import BadInput
from coopcache.ids import nth_chunk, object_id
from testbed.requests import Requests
from testbed.simulator.baselines import baseline
from testbed.simulator.ceiling import PooledBelady, Recorder
from testbed.simulator.cluster import Cluster
from testbed.simulator.network import Network
from testbed.simulator.read_ahead import ReadAhead
from testbed.simulator.result import Result, Tally
from testbed.simulator.scenario import BASELINES, CEILING, POLICIES, Scenario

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
    chunks = requests.bytes_read / scenario.chunk_size
    if chunks > max(_MOST_CHUNKS, 10 * len(requests)):
        raise BadInput(
            f"the requests read {chunks:,.0f} chunks, which would take hours and may not fit in "
            "memory; use fewer requests, a smaller --size or a larger --chunk-size"
        )
    sites, rate = len(requests.site_names), scenario.iccb_rate(requests)
    start = float(requests.time[0])
    if policy in BASELINES:
        return baseline(policy, scenario, sites, rate, start)
    if policy == CEILING:
        recorder = Recorder(scenario, sites, rate, start)
        measure(recorder, requests)
        return PooledBelady(scenario, sites, start, recorder.chunks)
    return Cluster(scenario, sites, rate, start, cast(PolicyName, policy))


def measure(network: Network, requests: Requests, progress: Progress | None = None) -> Result:
    warm = int(len(requests) * network.scenario.warmup)
    hashes = object_hashes(requests)
    ahead = None if requests.offset is None else ReadAhead(network)
    _replay(network, ahead, requests, hashes, range(warm), progress)
    network.tally = Tally()
    spent = sum(edge.download.spent for edge in network.edges)
    _replay(network, ahead, requests, hashes, range(warm, len(requests)), progress)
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
    network: Network,
    ahead: ReadAhead | None,
    requests: Requests,
    hashes: list[int],
    rows: range,
    progress: Progress | None,
) -> None:
    """A viewer's chunks are all read at the instant of the request, in order."""
    chunk_size, edges = network.scenario.chunk_size, network.edges
    from_start = ahead.from_start if ahead else network.request
    due = -float("inf")
    for row, now, site, title, size, offset, read in _rows(requests, rows, progress):
        if now >= due:
            due = network.advance(now, row / len(requests))
        request = ahead.from_within if ahead and offset else from_start
        if size <= chunk_size:
            request(edges[site], hashes[title], size, read, now)
            continue
        end = offset + read
        for start in range(offset - offset % chunk_size, max(end, 1), chunk_size):
            chunk = nth_chunk(hashes[title], start // chunk_size)
            length = min(size - start, chunk_size)
            request(edges[site], chunk, length, min(end, start + length) - max(offset, start), now)


def _rows(
    requests: Requests, rows: range, progress: Progress | None
) -> Iterator[tuple[int, float, int, int, int, int, int]]:
    first = rows.start
    for batch in requests.part(rows.start, rows.stop).batches():
        yield from zip(
            range(first, first + len(batch)),
            batch.time.tolist(),
            batch.site.tolist(),
            batch.object.tolist(),
            batch.object_sizes[batch.object].tolist(),
            batch.starts.tolist(),
            batch.length.tolist(),
            strict=True,
        )
        first += len(batch)
        if progress:
            progress(len(batch))
