"""Orders to a live cluster's controllers, without the cost of starting the command."""

import asyncio
from contextlib import aclosing, suppress

import grpc

from coopcache.generated import controller_pb2 as pb
from coopcache.rpc.controllers import Controllers
from tests.support.waiting import eventually


class Orders(Controllers):
    def __init__(self, live):
        super().__init__(live.cluster.controllers, live.trust)

    aclose = Controllers.close


async def leader_of(live):
    async with aclosing(Orders(live)) as controllers:
        return (await eventually(controllers.leader)).name


async def purge(live, path, prefix=False):
    async with aclosing(Orders(live)) as controllers:
        leader = await eventually(controllers.leader)
        entry = pb.PurgeEntry(path=path, prefix=prefix)
        return await leader.stub.Purge(entry, metadata=controllers.metadata)


async def purge_once_possible(live, path):
    async def attempt():
        with suppress(grpc.aio.AioRpcError):
            return await purge(live, path)
        return await asyncio.sleep(0.2)

    return await eventually(attempt, timeout=60)
