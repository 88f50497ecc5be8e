"""Recognises the chunks of pinned objects, whose lengths an edge may not know."""

from collections.abc import Iterable

from coopcache.ids import ChunkId, nth_chunk, object_id
from coopcache.model.positions import MOST_CHUNKS, follows, position


class Pins:
    def __init__(self, keys: Iterable[str] = ()) -> None:
        self._firsts: dict[int, list[ChunkId]] = {}
        for first in map(object_id, keys):
            for end in (first, nth_chunk(first, MOST_CHUNKS)):
                self._firsts.setdefault(position(end) // MOST_CHUNKS, []).append(first)

    def __contains__(self, chunk: ChunkId) -> bool:
        if not self._firsts:
            return False
        firsts = self._firsts.get(position(chunk) // MOST_CHUNKS)
        return firsts is not None and any(follows(chunk, first) for first in firsts)
