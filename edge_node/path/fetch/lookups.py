"""One request's questions to the mapping servers: asked in batches, and ahead of need."""

import asyncio
from collections.abc import Sequence

from coopcache.ids import ChunkId
from coopcache.model.locations import Location
from edge_node.path.fetch.network import Network

# Below this a wait is not felt, and the answer also tells the policy what tokens are worth.
_PROMPT = 0.03


class Lookups:
    def __init__(self, network: Network, *, counts: bool) -> None:
        self._network, self._counts = network, counts
        self._batches: dict[ChunkId, asyncio.Task[dict[ChunkId, Location]]] = {}
        self._counted: ChunkId | None = None
        self._waited = False

    def was_asked(self, chunk: ChunkId) -> bool:
        return chunk in self._batches

    def has_counted(self, chunk: ChunkId) -> bool:
        """Only the first chunk counts as a request: the viewer may never reach the others."""
        return chunk == self._counted

    def ask(self, chunks: Sequence[ChunkId]) -> None:
        mapping = self._network.mapping
        if mapping and (new := [chunk for chunk in chunks if chunk not in self._batches]):
            first = self._counts and self._counted is None
            self._counted = new[0] if first else self._counted
            batch = self._network.tasks.spawn(mapping.survey(new, first))
            self._batches |= dict.fromkeys(new, batch)

    async def wait(self, chunks: Sequence[ChunkId], slack: float, can_pay: bool) -> None:
        """A distant server is waited for once in a reply, and only if a loan could follow."""
        batches = (self._batches.get(chunk) for chunk in chunks)
        pending = {batch for batch in batches if batch and not batch.done()}
        if not (pending and self._network.mapping):
            return
        round_trip = self._network.mapping.round_trip
        if round_trip < _PROMPT or (can_pay and not self._waited and round_trip < slack):
            self._waited = True
            await asyncio.wait(pending, timeout=max(slack, _PROMPT))

    def answer(self, chunk: ChunkId) -> Location | None:
        batch = self._batches.get(chunk)
        return batch.result().get(chunk) if batch and batch.done() else None

    async def last_word(self, chunk: ChunkId) -> Location | None:
        """For the policy: the answer, however late, with this request among those it counts."""
        if (batch := self._batches.get(chunk)) and not batch.done():
            await asyncio.wait([batch])
        location = self.answer(chunk)
        self._batches.pop(chunk, None)
        return location if location is None or self.has_counted(chunk) else location.plus_one()
