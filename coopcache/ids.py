"""Chunk IDs. They are stored in Redis and on disk, so these functions must never change."""

from functools import lru_cache
from hashlib import blake2b

ChunkId = int
"""An unsigned 64-bit number."""

_MASK = 2**64 - 1
# An odd step near 2**64 / phi spreads the chunks of one object evenly over the ID space.
_STEP = 0x9E3779B97F4A7C15


@lru_cache(maxsize=64)  # A miss asks for its key's ID at each step.
def object_id(key: str) -> int:
    """Hashes a cache key: the path and the kept query parameters, and any Vary values."""
    digest = blake2b(key.encode("utf-8", "surrogateescape"), digest_size=8).digest()
    return int.from_bytes(digest)


def nth_chunk(object_hash: int, index: int) -> ChunkId:
    return (object_hash + index * _STEP) & _MASK


def chunk_id(key: str, index: int) -> ChunkId:
    return nth_chunk(object_id(key), index)


def chunk_count(length: int, chunk_size: int) -> int:
    """An empty object is one empty chunk."""
    return max(1, -(-length // chunk_size))
