"""The chunks whose entries have changed since they were last saved."""

from collections.abc import Iterable

from coopcache.ids import ChunkId


class Changes:
    def __init__(self, most: int) -> None:
        self._most = most
        self._chunks: set[ChunkId] | None = set()

    def note(self, chunks: Iterable[ChunkId]) -> None:
        if self._chunks is not None:
            self._chunks.update(chunks)
            if len(self._chunks) > self._most:
                self._chunks = None

    def take(self) -> list[ChunkId] | None:
        """None if they were too many to keep track of."""
        chunks, self._chunks = self._chunks, set()
        return None if chunks is None else list(chunks)
