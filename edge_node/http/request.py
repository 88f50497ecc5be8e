"""A request as the server hands it on."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass


class Refusal(Exception):
    """The request is answered with this status and explanation, and goes no further."""

    def __init__(self, status: int, explanation: str) -> None:
        super().__init__(explanation)
        self.status = status


class Body:
    """A request body that is still arriving."""

    def __init__(self, on_demand: Callable[[], None], timeout: float) -> None:
        self.received = 0
        self.buffered = 0
        self.complete = False
        self.failure: Refusal | None = None
        self._pieces: deque[bytes] = deque()
        self._changed = asyncio.Event()
        self._on_demand = on_demand
        self._timeout = timeout

    def feed(self, piece: bytes) -> None:
        self._pieces.append(piece)
        self.received += len(piece)
        self.buffered += len(piece)
        self._changed.set()

    def end(self, failure: Refusal | None = None) -> None:
        self.complete, self.failure = failure is None, failure
        self._changed.set()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while self._pieces or not self.complete:
            if self.failure:
                raise self.failure
            if self._pieces:
                self.buffered -= len(self._pieces[0])
                yield self._pieces.popleft()
                continue
            self._changed.clear()
            self._on_demand()
            try:
                async with asyncio.timeout(self._timeout):
                    await self._changed.wait()
            except TimeoutError:
                self.end(Refusal(408, "the request body came too slowly"))


@dataclass(slots=True)
class Request:
    method: str
    target: str
    version: str
    headers: Mapping[str, str]
    """Requests on one connection may share it."""
    keep_alive: bool
    client: str
    body: Body | None = None
