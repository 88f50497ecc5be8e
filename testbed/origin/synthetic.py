"""Objects of any size whose bytes follow from their path, so that nobody has to store them."""

import hashlib
import re
from collections.abc import Iterator
from functools import cache

from xxhash import xxh3_64_intdigest, xxh3_128_hexdigest

_PATH = re.compile(r"/(?:synthetic|live)/(0|[1-9][0-9]{0,17})/.+")
_PLAIN_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")
_BLOCK = 64 * 1024
_STARTS = 2 * 1024**2


def object_path(name: str, size: int) -> str:
    """A name that proxies might rewrite, such as a trace's URL, is replaced by its hash."""
    if not _PLAIN_NAME.fullmatch(name):
        name = "_" + xxh3_128_hexdigest(name.encode(errors="surrogatepass"))
    return f"/synthetic/{size}/{name}"


def is_synthetic(path: str) -> bool:
    return path.startswith("/synthetic/") and bool(_PATH.fullmatch(path))


class Content:
    """Each block is a window on one pool of noise, at a place given by the path and the position.

    Making bytes therefore copies nothing, and checking them is one comparison.
    """

    def __init__(self, path: str) -> None:
        match = _PATH.fullmatch(path)
        if not match:
            raise ValueError(f"{path!r} is not of the form /synthetic/SIZE/NAME")
        self.size = int(match[1])
        self.seed = xxh3_64_intdigest(path.encode(errors="surrogatepass"))

    def pieces(self, offset: int, count: int) -> list[memoryview]:
        pool = memoryview(_pool())
        return [pool[start : start + length] for start, length in self._windows(offset, count)]

    def read(self, offset: int = 0, count: int | None = None) -> bytes:
        return b"".join(self.pieces(offset, self.size if count is None else count))

    def matches(self, offset: int, data: bytes) -> bool:
        pool, rest = _pool(), memoryview(data)
        for start, length in self._windows(offset, len(data)):
            if not pool.startswith(rest[:length], start):
                return False
            rest = rest[length:]
        return not rest

    def _windows(self, offset: int, count: int) -> Iterator[tuple[int, int]]:
        end = min(self.size, offset + count)
        while offset < end:
            block, within = divmod(offset, _BLOCK)
            length = min(_BLOCK - within, end - offset)
            yield xxh3_64_intdigest(block.to_bytes(8), self.seed) % _STARTS + within, length
            offset += length


@cache
def _pool() -> bytes:
    return hashlib.shake_128(b"coopcache synthetic content 1").digest(_STARTS + _BLOCK)
