"""`coopcache bench distinct`: does the control plane's memory level off as ever more URLs pass?"""

import asyncio
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer
import uvloop
from redis import Redis

from coopcache.config import Cluster
from coopcache.config.mapping import MappingSettings
from coopcache.errors import RunFailed
from coopcache.generated import mapping_pb2
from coopcache.generated.mapping_pb2_grpc import MappingStub
from coopcache.ids import chunk_id
from coopcache.model.planning import Report, Title
from coopcache.process.daemon import Background
from coopcache.redis.url import redis_address
from coopcache.rpc import transport
from coopcache.rpc.controller_wire import write_report
from coopcache.text.output import JsonFlag
from mapping_server.pages import PAGE
from testbed.bench import processes
from testbed.bench.report import report
from testbed.bench.simulated_edges import CHUNK, SimulatedEdge
from testbed.cluster_file import write_cluster_file
from testbed.launcher import Launcher

_BATCH = 2000
_TITLES = 32
_STAGES = 6
# The least that a chunk's saved counts take.
_SAVED_BYTES = 40
_POPULARITY = "coopcache:v1:{control}:popularity"
_SHIPPED = MappingSettings()
_COUNTED = "coopcache_controller_reports_total"
_COLUMNS = {
    "urls": "URLs|,",
    "tracked_chunks": "Counted chunks|,.0f",
    "controller_mb": "Leader, MB|.0f",
    "entries": "Mapping entries|,.0f",
    "mapping_mb": "Mapping server, MB|.0f",
    "redis_mb": "Redis's data, MB|.0f",
}


def distinct(
    urls: Annotated[int, typer.Option(min=_STAGES * _BATCH, max=10**8)] = 3_000_000,
    entries: Annotated[
        int, typer.Option(min=1, help="The mapping server's max_entries.")
    ] = _SHIPPED.max_entries,
    as_json: JsonFlag = False,
) -> None:
    """Report each URL once to a controller and a mapping server, and watch them and Redis."""
    processes.require_linux()
    with tempfile.TemporaryDirectory() as folder:
        file = write_cluster_file(
            Path(folder),
            "http://127.0.0.1:9",
            edges=4,
            edge={"capacity": "10GiB"},
            tables={"mapping": {"max_entries": entries}},
        )
        with Launcher(file, only=["c1", "m1"], restart=False) as launcher:
            rows = uvloop.run(_drive(launcher, urls // _STAGES // _BATCH))
    report("Four edges of 10 GiB; every URL is new", rows, _COLUMNS, as_json)


async def _drive(launcher: Launcher, batches: int) -> list[dict[str, Any]]:
    cluster, tasks = launcher.cluster, Background()
    rows: list[dict[str, Any]] = []
    edges = [SimulatedEdge(cluster.member(edge), cluster) for edge in cluster.edges]
    for edge in edges:
        tasks.spawn(edge.listen())
    try:
        async with transport.channel(cluster.mapping_servers[0].rpc, launcher.trust) as channel:
            shard = MappingStub(channel)
            for number in range(_STAGES * batches):
                await _announce(edges[number % len(edges)], shard, number * _BATCH)
                if (number + 1) % batches == 0:
                    sizes = await asyncio.to_thread(_sizes, launcher, number + 1)
                    rows.append({"urls": (number + 1) * _BATCH} | sizes)
    finally:
        await tasks.close()
    # Running daemons save at their leisure, so Redis is measured again once they have.
    await asyncio.to_thread(_wait_for_saves, cluster, sizes["entries"], sizes["tracked_chunks"])
    rows.append(rows[-1] | await asyncio.to_thread(_sizes, launcher, _STAGES * batches))
    return rows


async def _announce(edge: SimulatedEdge, shard: Any, first: int) -> None:
    paths = [f"/live/channel/segment-{number}.m4s" for number in range(first, first + _BATCH)]
    chunks, sizes = [chunk_id(path, 0) for path in paths], [CHUNK] * _BATCH
    titles = dict.fromkeys(paths[:_TITLES], Title(1, CHUNK))
    await edge.attached.wait()
    await edge.send(write_report(Report("", 2.0, chunks, [1] * _BATCH, sizes, titles)))
    holder = mapping_pb2.Edge(name=edge.hello.member.name)
    await shard.Resolve(mapping_pb2.Batch(edge=holder, stored=chunks, stored_sizes=sizes))


def _sizes(launcher: Launcher, reports: int) -> dict[str, Any]:
    deadline = time.monotonic() + 60
    while (metrics := launcher.metrics("c1"))(_COUNTED, outcome="counted") < reports:
        if time.monotonic() > deadline:
            raise RunFailed("the controller did not count every report")
        time.sleep(0.1)
    with closing(_redis(launcher.cluster)) as redis:
        used = redis.info("memory")["used_memory"]
    return {
        "tracked_chunks": metrics("coopcache_controller_tracked_chunks"),
        "controller_mb": processes.resident_bytes(launcher.pid("c1")) / 1e6,
        "entries": launcher.admin("m1")["entries"],
        "mapping_mb": processes.resident_bytes(launcher.pid("m1")) / 1e6,
        "redis_mb": used / 1e6,
    }


def _wait_for_saves(cluster: Cluster, entries: int, chunks: float) -> None:
    deadline = time.monotonic() + 1200
    with closing(_redis(cluster)) as redis:
        while (
            PAGE * redis.llen("coopcache:v1:{mapping-m1}:entries") < entries
            or (redis.memory_usage(_POPULARITY, 0) or 0) < _SAVED_BYTES * chunks
        ):
            if time.monotonic() > deadline:
                raise RunFailed("the daemons did not save their tables")
            time.sleep(1)


def _redis(cluster: Cluster) -> Any:
    return Redis(unix_socket_path=redis_address(cluster.settings).path, protocol=2)
