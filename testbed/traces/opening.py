"""A file as a stream of bytes or lines, however it is compressed. It may be a pipe."""

import bz2
import gzip
import io
import lzma
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from coopcache.errors import BadInput
from coopcache.text.files import detect_encoding
from coopcache.text.output import printable
from testbed.traces.source import Source

_HEAD = 2**18
_LONGEST_LINE = 2**22
_MOST_LAYERS = 3
_UNDECODED = re.compile("[\udc80-\udcff]")

Progress = Callable[[int], object]
"""Is told of each further so many bytes of the files, as they are on disk."""


def _zstd(stream: io.BufferedIOBase) -> io.BufferedIOBase:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd

    # Archives of traces are often made with --long, whose window is above the default limit.
    return zstd.ZstdFile(stream, options={zstd.DecompressionParameter.window_log_max: 31})


_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b\x08", lambda stream: gzip.GzipFile(fileobj=stream)),
    "bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ\x00", lzma.LZMAFile),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstd),
}


class Stream(io.RawIOBase):
    """Shows its first bytes before it is read, and words its own failures."""

    def __init__(
        self, source: Source, inner: io.BufferedIOBase, compression: str, progress: Progress | None
    ) -> None:
        self._source, self._inner, self._progress = source, inner, progress
        self._compression = compression
        self.head = self._take(_HEAD)
        self._replayed = io.BytesIO(self.head)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._replayed.read(len(buffer)) or self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _take(self, size: int) -> bytes:
        try:
            data = self._inner.read(size)
        except Exception as error:
            # Each decompressor has exceptions of its own.
            if isinstance(error, BadInput | MemoryError):
                raise
            fault = f"the {self._compression} data is damaged or cut short ({error}); copy it again"
            cause = fault if self._compression else f"cannot be read: {error}"
            raise BadInput(printable(f"{self._source.path}: {cause}")) from None
        if self._progress:
            self._progress(len(data))
        return data


@contextmanager
def opened(source: Source, progress: Progress | None) -> Iterator[Stream]:
    with ExitStack() as stack:
        try:
            file = stack.enter_context(source.path.open("rb"))
        except OSError as error:
            raise BadInput(printable(f"{source.path}: cannot be read: {error.strerror}")) from None
        stream = Stream(source, file, "", progress)
        # A download of a .gz file is sometimes compressed once more.
        for _ in range(_MOST_LAYERS):
            for name, (mark, decompressor) in _COMPRESSIONS.items():
                if re.match(mark, stream.head):
                    inner = stack.enter_context(decompressor(io.BufferedReader(stream, _HEAD)))
                    stream = Stream(source, inner, name, None)
        yield stream


def encoding_of(source: Source, head: bytes) -> str:
    # A log that was truncated under its writer begins with a run of zeros.
    return source.options.encoding or detect_encoding(b"" if head[:8] == bytes(8) else head)


def lines_of(source: Source, stream: Stream) -> Iterator[str]:
    """Bytes that do not decode are kept as surrogates: in a User-Agent they harm nothing."""
    encoding = encoding_of(source, stream.head)
    try:
        text = io.TextIOWrapper(io.BufferedReader(stream, _HEAD), encoding, "surrogateescape")
    except LookupError:
        raise BadInput(f"{encoding!r} is not a known encoding; try cp1252") from None
    count, rest = 0, ""
    try:
        while block := text.read(_HEAD):
            *lines, rest = (rest + block.replace("\ufeff", "")).split("\n")
            yield from (line.lstrip("\0") for line in lines) if "\0" in block else lines
            count, rest = count + len(lines), rest.lstrip("\0")
            if len(rest) > _LONGEST_LINE:
                yield rest
                raise source.error(count + 1, "it is over 4 MiB long, and so no request")
    except UnicodeError:
        cause = f"the text from about here is not valid {encoding}"
        raise source.ambiguous(count + 1, cause, "encoding=NAME") from None
    yield rest.rstrip("\x1a")


def decoded_only(source: Source, lines: Iterator[str]) -> Iterator[str]:
    """For tables, in which a code page would garble the names of sites and objects."""
    for number, line in enumerate(lines, 1):
        if not line.isascii() and _UNDECODED.search(line):
            encoding = source.options.encoding or "utf-8"
            raise BadInput(
                printable(
                    f"{source.path}: line {number} is not valid {encoding}; save the file as "
                    "UTF-8, or pass --trace-option encoding=cp1252 or the like"
                )
            )
        yield line
