"""Edges that only report and listen, each on its own gRPC connection."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import suppress
from typing import Any, Self

import grpc
import numpy as np
import uvloop

from coopcache.config import Cluster
from coopcache.errors import RunFailed
from coopcache.generated import controller_pb2 as pb
from coopcache.generated.controller_pb2_grpc import (
    ControllerServicer,
    add_ControllerServicer_to_server,
)
from coopcache.ids import chunk_id
from coopcache.model.planning import Member, Report, Title
from coopcache.operate.view import SOURCES
from coopcache.process.daemon import Background
from coopcache.process.trust import Trust
from coopcache.rpc.controller_wire import MOST_LENDERS, write_member, write_report
from coopcache.rpc.controllers import Controllers
from coopcache.rpc.roster_wire import UNKNOWN_DIGEST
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
        self._requests, self.seconds = requests, seconds
        self._random = np.random.default_rng(0)
        self._prepared: list[pb.Report] = []

    def prepare(self, reports: int) -> None:
        """Ahead of a moment at which this process must not be what is measured."""
        self._prepared += [self._draw() for _ in range(reports)]

    def report(self) -> pb.Report:
        return self._prepared.pop() if self._prepared else self._draw()

    def _draw(self) -> pb.Report:
        draws = np.searchsorted(self._cumulative[:-1], self._random.random(self._requests))
        ranks, counts = np.unique(draws, return_counts=True)
        titles, asked = np.unique(draws // _CHUNKS_PER_TITLE, return_counts=True)
        top = {
            _path(titles[at]): Title(int(asked[at]), CHUNK * _CHUNKS_PER_TITLE)
            for at in np.argsort(-asked)[:_TITLES]
        }
        chunks, sizes = self._ids[ranks].tolist(), [CHUNK + 500] * len(ranks)
        return write_report(Report("", self.seconds, chunks, counts.tolist(), sizes, top))


class SimulatedEdge:
    """Finds the leader and attaches as a real edge does, but stores and applies nothing."""

    def __init__(self, member: Member, cluster: Cluster, lenders: Sequence[str] = ()) -> None:
        self.reports = self.broken = 0
        self.plans_at: list[float] = []
        """When each plan had arrived in full."""
        self.attached = asyncio.Event()
        self.hello = pb.Hello(
            member=write_member(member), chunk_size=CHUNK, roster_digest=UNKNOWN_DIGEST
        )
        """What it would say now."""
        self._cluster = cluster
        self._totals = pb.Totals(
            served=dict.fromkeys(SOURCES, 2**36),
            borrowed_from=dict.fromkeys(lenders, 2**32),
            not_borrowed=dict.fromkeys(("no-holder", "no-tokens", "declined"), 2**36),
            links=[pb.Link(kind="peer", name=name, round_trip=0.01, rate=1e7) for name in lenders],
        )
        self._call: Any = None
        self._writing = asyncio.Lock()

    async def listen(self) -> None:
        """On a new connection, until it is cancelled."""
        controllers = Controllers(self._cluster.controllers, Trust(self._cluster.settings))
        try:
            while True:
                if leader := await controllers.leader():
                    with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
                        await self._attend(leader.stub.Attach())
                    self.attached.clear()
                    self.broken += 1
                await asyncio.sleep(0.25)
        finally:
            self.attached.clear()
            await controllers.close()

    async def report(self, viewers: Viewers, times: Iterator[float]) -> None:
        """Open loop: a late report does not delay the next."""
        for due in times:
            await asyncio.sleep(due - time.monotonic())
            await self.attached.wait()
            await self.send(viewers.report())

    async def send(self, report: pb.Report) -> None:
        report.totals.CopyFrom(self._totals)
        report.totals.uptime, report.plan_version = time.monotonic(), self.hello.plan_version
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            await self._write(pb.FromEdge(report=report))
            self.reports += 1

    async def _attend(self, call: Any) -> None:
        self._call, hello = call, self.hello
        await self._write(pb.FromEdge(hello=hello))
        async for message in call:
            hello.roster_digest = message.roster.digest or hello.roster_digest
            if (plan := message.plan).fingerprint:
                hello.plan_version, hello.plan_fingerprint = plan.version, plan.fingerprint
                self.plans_at.append(time.monotonic())
            if message.purges.entries:
                hello.purge_position = message.purges.entries[-1].position
                await self._write(pb.FromEdge(purged=hello.purge_position))
            if message.purges.current:
                self.attached.set()

    async def _write(self, message: pb.FromEdge) -> None:
        async with self._writing:
            await self._call.write(message)


class Fleet:
    """An asynchronous context manager."""

    def __init__(self, members: Sequence[Member], cluster: Cluster, viewers: Viewers) -> None:
        lenders = [member.name for member in members[-MOST_LENDERS:]]
        self.edges = [SimulatedEdge(member, cluster, lenders) for member in members]
        self._viewers = viewers
        self._listening = Background()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._listening.close()

    async def disconnect(self) -> None:
        await self._listening.close()
        self._listening = Background()

    async def connect(self) -> float:
        """All at once. Returns the seconds until the last has been told the purge log."""
        started = time.monotonic()
        for edge in self.edges:
            self._listening.spawn(edge.listen())
        try:
            async with asyncio.timeout(60):
                for edge in self.edges:
                    await edge.attached.wait()
        except TimeoutError:
            raise RunFailed("the edges did not all attach within a minute; use fewer") from None
        return time.monotonic() - started

    async def report(self, seconds: float) -> None:
        start, every = time.monotonic(), self._viewers.seconds
        offsets = np.linspace(0, every, len(self.edges), endpoint=False)
        times = (iter((start + np.arange(at, seconds, every)).tolist()) for at in offsets)
        pairs = zip(self.edges, times, strict=True)
        await asyncio.gather(*(edge.report(self._viewers, due) for edge, due in pairs))


def _path(title: int) -> str:
    return f"/films/{title:06d}/1080p.mp4"


def run_sink(target: str) -> None:
    """A gRPC server that reads the same streams and does nothing: the floor for a controller."""

    class Sink(ControllerServicer):
        async def GetRole(self, request: pb.Empty, context: Any) -> pb.Role:
            return pb.Role(leads=True, holds_lease=True)

        async def Attach(self, request_iterator: Any, context: Any) -> AsyncIterator[pb.ToEdge]:
            yield pb.ToEdge(purges=pb.Purges(current=True))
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
