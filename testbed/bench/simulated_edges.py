"""Edges that only report and listen, each on its own gRPC connection."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Iterator
from typing import Any

import grpc
import numpy as np
import uvloop

from coopcache.generated import controller_pb2 as pb
from coopcache.generated.controller_pb2_grpc import (
    ControllerServicer,
    ControllerStub,
    add_ControllerServicer_to_server,
)
from coopcache.ids import chunk_id
from coopcache.model.planning import Member, Report, Title
from coopcache.rpc.controller_wire import write_member, write_report
from testbed.workloads import zipf_mandelbrot

CHUNK = 1024**2
_CHUNKS_PER_TITLE = 50
_TITLES = 32


class Viewers:
    """Zipf-Mandelbrot demand (0.8, shift 50) for the chunks of a catalogue."""

    def __init__(self, chunks: int, requests: int, seconds: float) -> None:
        places = (divmod(rank, _CHUNKS_PER_TITLE) for rank in range(chunks))
        self._ids = np.array([chunk_id(_path(title), at) for title, at in places], np.uint64)
        self._cumulative = np.cumsum(zipf_mandelbrot(chunks, 0.8, 50))
        self._requests, self._seconds = requests, seconds
        self._random = np.random.default_rng(0)

    def report(self) -> pb.Report:
        draws = np.searchsorted(self._cumulative[:-1], self._random.random(self._requests))
        ranks, counts = np.unique(draws, return_counts=True)
        titles, asked = np.unique(draws // _CHUNKS_PER_TITLE, return_counts=True)
        top = {
            _path(titles[at]): Title(int(asked[at]), CHUNK * _CHUNKS_PER_TITLE)
            for at in np.argsort(-asked)[:_TITLES]
        }
        chunks, sizes = self._ids[ranks].tolist(), [CHUNK + 500] * len(ranks)
        return write_report(Report("", self._seconds, chunks, counts.tolist(), sizes, top))


class SimulatedEdge:
    def __init__(self, member: Member, target: str) -> None:
        self.reports = 0
        self.plans_at: list[float] = []
        """When each plan had arrived in full."""
        self.broken = False
        self._member = member
        self._channel = grpc.aio.insecure_channel(
            target, [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
        )
        self._call: Any = ControllerStub(self._channel).Attach(wait_for_ready=True)
        self._writing = asyncio.Lock()

    async def listen(self) -> None:
        hello = pb.Hello(member=write_member(self._member), chunk_size=CHUNK)
        try:
            await self._write(pb.FromEdge(hello=hello))
            async for message in self._call:
                if message.plan.fingerprint:
                    self.plans_at.append(time.monotonic())
                elif message.purges.entries:
                    await self._write(pb.FromEdge(purged=message.purges.entries[-1].position))
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
            pass
        self.broken = True

    async def report(self, viewers: Viewers, times: Iterator[float]) -> None:
        """Open loop: a late report does not delay the next."""
        for due in times:
            await asyncio.sleep(due - time.monotonic())
            message = viewers.report()
            message.totals.uptime = due
            try:
                await self._write(pb.FromEdge(report=message))
            except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
                return
            self.reports += 1

    async def close(self) -> None:
        await self._channel.close()

    async def _write(self, message: pb.FromEdge) -> None:
        async with self._writing:
            await self._call.write(message)


def _path(title: int) -> str:
    return f"/films/{title:06d}/1080p.mp4"


def run_sink(target: str) -> None:
    """A gRPC server that reads the same streams and does nothing: the floor for a controller."""

    class Sink(ControllerServicer):
        async def Attach(self, request_iterator: Any, context: Any) -> AsyncIterator[pb.ToEdge]:
            yield pb.ToEdge()
            async for _ in request_iterator:
                pass

    async def serve() -> None:
        server = grpc.aio.server()
        add_ControllerServicer_to_server(Sink(), server)  # type: ignore[abstract]
        server.add_insecure_port(target)
        await server.start()
        await server.wait_for_termination()

    uvloop.run(serve())


if __name__ == "__main__":
    run_sink(sys.argv[1])
