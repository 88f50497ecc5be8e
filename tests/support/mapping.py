"""Mapping clients that stand in for edges, against real shards."""

import asyncio
from contextlib import asynccontextmanager, suppress

from coopcache.generated import mapping_pb2 as pb
from coopcache.generated.mapping_pb2_grpc import MappingStub
from coopcache.ids import chunk_id
from coopcache.model.locations import Digest
from coopcache.model.planning import Member
from coopcache.model.topology import parse_address
from coopcache.process.trust import Trust
from coopcache.rpc import transport
from edge_node.control.mapping_client import MappingClient
from tests.support.cluster import LiveCluster
from tests.support.waiting import eventually

ORIGIN = "http://127.0.0.1:9"


def shards(folder, count, settings, **arguments):
    names = [f"m{n + 1}" for n in range(count)]
    tables = {"mapping": {"lookup_timeout": "5s", **settings}}
    arguments |= {"only": names, "controllers": 0, "mapping_servers": count, "tables": tables}
    return LiveCluster(folder, ORIGIN, **arguments)


def chunks_of(path, count):
    return [chunk_id(f"{path}/{n // 10}", n % 10) for n in range(count)]


def client_for(cluster, name, held=(), address="1.1.1.1", trust=None):
    member = Member(name, 0, 0, 0, address=parse_address(address))
    trust = trust or Trust(cluster.settings)
    return MappingClient(cluster, member, trust, lambda: ((chunk, 100) for chunk in held))


@asynccontextmanager
async def running(client):
    task = asyncio.create_task(client.run())
    try:
        yield client
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


@asynccontextmanager
async def edge(cluster, name, held=(), address="1.1.1.1"):
    async with running(client_for(cluster, name, held, address)) as client:
        await attached(client)
        yield client


async def attached(client):
    await eventually(lambda: client.shards and all(client.shards.values()), what="every shard")


async def listed(asker, chunks, *holders):
    """Waits until each chunk has just these holders, and returns the locations."""

    async def agreed():
        found = await asker.exchange(Digest(doubts=list(chunks)))
        return all(chunk in found and found[chunk].holders == holders for chunk in chunks) and found

    return await eventually(agreed, what=f"holders {holders}")


async def resolve(live, name, **fields):
    """Sends one batch straight to one shard."""
    async with transport.channel(live.node(name).rpc, live.trust) as channel:
        return await MappingStub(channel).Resolve(
            pb.Batch(**fields),
            metadata=transport.metadata(live.trust),
            timeout=30,
            wait_for_ready=True,
        )
