"""Recognises the chunks of pinned objects, whose lengths an edge may not know."""

from collections.abc import Iterable

from coopcache.ids import ChunkId, nth_chunk, object_id

_IDS = 2**64
# An object's chunk IDs are a fixed step apart. Dividing by it makes them consecutive.
_PER_STEP = pow(nth_chunk(0, 1), -1, _IDS)
_MOST_CHUNKS = 2**24


class Pins:
    def __init__(self, keys: Iterable[str] = ()) -> None:
        self._starts: dict[int, list[int]] = {}
        for key in keys:
            start = object_id(key) * _PER_STEP % _IDS
            for position in (start, (start + _MOST_CHUNKS) % _IDS):
                self._starts.setdefault(position // _MOST_CHUNKS, []).append(start)

    def __contains__(self, chunk: ChunkId) -> bool:
        if not self._starts:
            return False
        position = chunk * _PER_STEP % _IDS
        starts = self._starts.get(position // _MOST_CHUNKS)
        return starts is not None and any((position - at) % _IDS < _MOST_CHUNKS for at in starts)
