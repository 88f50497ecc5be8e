"""Many connections that time the first byte of each reply, cheaply enough to load one core."""

import asyncio
import random
import re
import time
from collections import deque
from collections.abc import Sequence
from typing import cast

from coopcache.errors import RunFailed

_LENGTH = re.compile(rb"^HTTP/1\.1 200 .*?\r\nContent-Length: (\d+)\r\n.*?(?<=\r\n)\r\n", re.DOTALL)
_SINK = memoryview(bytearray(2 * 1024**2))


class _Viewer(asyncio.BufferedProtocol):
    def __init__(self, crowd: "Crowd") -> None:
        self._crowd = crowd
        self._due: float | None = None
        self._left = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._crowd.failures += 1

    def ask(self, request: bytes, due: float) -> None:
        self._due = due
        self.transport.write(request)

    def get_buffer(self, sizehint: int) -> memoryview:
        return _SINK

    def buffer_updated(self, nbytes: int) -> None:
        if self._due is not None:
            self._crowd.first_bytes.append(time.monotonic() - self._due)
            self._due = None
            head = _LENGTH.match(bytes(_SINK[: min(nbytes, 1024)]))
            if not head:
                self.transport.close()
                return
            self._left = head.end() + int(head[1])
        self._left -= nbytes
        if not self._left:
            self._crowd.idle.append(self)


class Crowd:
    def __init__(self) -> None:
        self.idle: deque[_Viewer] = deque()
        self.first_bytes: list[float] = []
        self.failures = 0
        self._viewers: list[_Viewer] = []
        self._random = random.Random(0)

    async def connect(self, port: int, viewers: int) -> None:
        loop = asyncio.get_running_loop()
        for _ in range(viewers):
            _, viewer = await loop.create_connection(lambda: _Viewer(self), "127.0.0.1", port)
            self._viewers.append(viewer)
        self.idle.extend(self._viewers)

    def close(self) -> None:
        for viewer in self._viewers:
            viewer.transport.abort()

    async def run(
        self, paths: Sequence[str], rate: float, seconds: float, in_order: bool = False
    ) -> list[float]:
        """Poisson arrivals, each timed from when it was due. Gives sorted first-byte times."""
        requests = [f"GET {path} HTTP/1.1\r\nHost: bench\r\n\r\n".encode() for path in paths]
        self.first_bytes, due, sent = [], time.monotonic(), 0
        end = due + seconds
        while (now := time.monotonic()) < end:
            while due <= now and self.idle:
                pick = sent % len(requests) if in_order else self._random.randrange(len(requests))
                self.idle.popleft().ask(requests[pick], due)
                due, sent = due + self._random.expovariate(rate), sent + 1
            await asyncio.sleep(0.001)
        while len(self.idle) < len(self._viewers):
            if self.failures or time.monotonic() > end + 60:
                raise RunFailed("a viewer was refused or cut off")
            await asyncio.sleep(0.01)
        return sorted(self.first_bytes)
