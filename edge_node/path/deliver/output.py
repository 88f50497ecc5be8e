"""Where a reply goes. The request path writes to viewers and to other edges alike."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from edge_node.http.wire import Buffer, Wire
from edge_node.outcomes import NotStored, Source
from edge_node.store.hot import Chunk


@dataclass(slots=True)
class Verdict:
    """How a reply was come by."""

    forward: str = ""
    """Why the request went upstream, in RFC 9211's words; empty for a hit."""
    source: Source = Source.LOCAL
    age: float | None = None
    ttl: float | None = None
    collapsed: bool = False
    not_stored: NotStored | None = None
    object_length: int | None = None


class Output(ABC):
    def __init__(self, wire: Wire) -> None:
        self.wire = wire
        self.started = False
        self.sent = 0

    @abstractmethod
    def start(
        self, status: int, fields: list[tuple[str, str]], length: int | None, verdict: Verdict
    ) -> None: ...

    @abstractmethod
    def offer(self, buffers: Sequence[Buffer], source: Source) -> int:
        """Sends as much as fits now, at least one byte, and says how much."""

    @abstractmethod
    def offer_file(self, chunk: Chunk, start: int, end: int, source: Source) -> int:
        """The same from a chunk's file. Zero if the file fails."""

    @abstractmethod
    def finish(self) -> None: ...

    async def write(self, data: Buffer, source: Source) -> None:
        view = memoryview(data)
        while view:
            await self.wire.drain()
            view = view[self.offer([view], source) :]
