"""What a path names: a synthetic object, or a file inside the served folder."""

import asyncio
import mimetypes
import os
import stat
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from testbed.origin.synthetic import Content, is_synthetic

_SYNTHETIC_DATE = 1_700_000_000
# The system's table differs from machine to machine, and often takes .ts for a translation file.
MEDIA_TYPES = {
    ".aac": "audio/aac",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4a": "audio/mp4",
    ".m4s": "video/iso.segment",
    ".m4v": "video/mp4",
    ".mkv": "video/x-matroska",
    ".mov": "video/quicktime",
    ".mp3": "audio/mpeg",
    ".mp4": "video/mp4",
    ".mpd": "application/dash+xml",
    ".ogv": "video/ogg",
    ".ts": "video/mp2t",
    ".vtt": "text/vtt",
    ".webm": "video/webm",
}
_UNTYPED = "application/octet-stream"


@dataclass(frozen=True)
class Resource:
    size: int
    tag: str
    modified: int | None
    media_type: str
    read: Callable[[int, int], Awaitable[Sequence[bytes | memoryview]]]
    """Takes an offset and a count."""


@contextmanager
def open_resource(path: str, folder: Path | None) -> Iterator[Resource | None]:
    """`path` is percent-decoded, and `folder` is resolved."""
    if is_synthetic(path):
        yield synthetic_resource(Content(path), _SYNTHETIC_DATE, _UNTYPED)
    elif folder and (descriptor := _open_inside(folder, path)) is not None:
        try:
            yield _file(descriptor, path)
        finally:
            os.close(descriptor)
    else:
        yield None


def file_inside(folder: Path, path: str) -> Path | None:
    """The regular file at `path`, unless it is hidden or a link leads out of the folder."""
    parts = path.strip("/").split("/")
    try:
        file = folder.joinpath(*parts).resolve(strict=True)
        parts += file.relative_to(folder).parts
        hidden = any(part.startswith(".") for part in parts)
        return file if not hidden and stat.S_ISREG(file.stat().st_mode) else None
    except (OSError, RuntimeError, ValueError):
        return None


def _open_inside(folder: Path, path: str) -> int | None:
    try:
        file = file_inside(folder, path)
        return os.open(file, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK) if file else None
    except (FileNotFoundError, PermissionError):
        return None


def synthetic_resource(content: Content, modified: int | None, media_type: str) -> Resource:
    async def read(offset: int, count: int) -> list[memoryview]:
        return content.pieces(offset, count)

    return Resource(content.size, f"{content.seed:x}", modified, media_type, read)


def _file(descriptor: int, path: str) -> Resource:
    async def read(offset: int, count: int) -> list[bytes]:
        return [await asyncio.to_thread(os.pread, descriptor, count, offset)]

    status = os.fstat(descriptor)
    suffix = Path(path).suffix.lower()
    media_type = MEDIA_TYPES.get(suffix) or mimetypes.types_map.get(suffix, _UNTYPED)
    tag = f"{status.st_mtime_ns:x}-{status.st_size:x}"
    return Resource(status.st_size, tag, int(status.st_mtime), media_type, read)
