"""Tells from IDs alone how chunks lie within an object."""

from coopcache.ids import ChunkId, nth_chunk

POSITIONS = 2**64
MOST_CHUNKS = 2**24
# An object's chunk IDs are a fixed step apart. Dividing by it makes them consecutive.
_PER_STEP = pow(nth_chunk(0, 1), -1, POSITIONS)


def position(chunk: ChunkId) -> int:
    return chunk * _PER_STEP % POSITIONS


def follows(chunk: ChunkId, earlier: ChunkId) -> bool:
    """Whether `chunk` is `earlier`, or lies further on in the same object."""
    return position(chunk - earlier) < MOST_CHUNKS
