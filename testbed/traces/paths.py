"""Which files a user means, and which of them one server wrote."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from coopcache.errors import BadInput
from coopcache.text.output import printable

_COMPRESSED = re.compile(r"(?:\.(?:gz|gzip|bz2|xz|zst|zstd))+$", re.IGNORECASE)
_NUMBERED = re.compile(r"(?<=.)\.(?:[0-9]+|old)$")
_NUMBERED_WITHIN = re.compile(r"\.[0-9]+(?=\.\w+$)")
_ADDRESS = re.compile(r"(?<![0-9])(?:[0-9]{1,3}\.){3}[0-9]{1,3}$")
_STAMP = re.compile(
    r"(?<![0-9])(?:(?:19|20)[0-9]{2}([-_.]?)(?:0[1-9]|1[0-2])(?:\1[0-3][0-9]|(?<=[-_.]..))"
    r"(?:[-_.T]?[0-9]{2,3})*Z?|1[0-9]{9}(?:[0-9]{3})?|(?<=_ex)[0-9]{4,8})(?![0-9A-Za-z])"
)
# Services that deliver logs put a random tag after the time.
_DATED = re.compile(
    rf"[-_.]?(?:{_STAMP.pattern})"
    r"(?:[-_.](?:[0-9a-f]{8,}|[0-9A-Z]{16}|(?=[\w-]*[A-Z])(?=[\w-]*[a-z])[\w-]{20,}|size)\b)*"
)
_AKAMAI = re.compile(r"-[0-9]{6}-1[0-9]{9}-[0-9]{6}(?=-)")
_DATED_FOLDERS = re.compile(
    r"(?<![^/])(?:year=)?(?:19|20)[0-9]{2}(?:/(?:[a-z]+=)?[0-9]{2}){1,3}(?=/)"
)


class File(NamedTuple):
    path: Path
    server: str
    is_named: bool
    """By the user, rather than found in a folder or by a pattern."""


def find_files(paths: Sequence[Path]) -> list[File]:
    """Each file once, however often it is named."""
    found: dict[str, tuple[Path, bool]] = {}
    for given in paths:
        for path in _expand(given):
            found.setdefault(os.path.realpath(path), (path, path == given))
    unrotated = {path: _unrotated(path) for path, _ in found.values()}
    names = {os.path.abspath(name): name for name in unrotated.values()}
    files = []
    for path, is_named in found.values():
        # edge.1.log is a rotation of edge.log if there is one, and else a server of its own.
        own = os.path.abspath(unrotated[path])
        server = names.get(_NUMBERED_WITHIN.sub("", own) if ".log" in own else own, names[own])
        files.append(File(path, server if len(found) > 1 else Path(server).name, is_named))
    return files


def _expand(given: Path) -> list[Path]:
    if os.path.lexists(given) or not re.search(r"[*?[]", str(given)):
        matches = [given]
    else:
        pattern = os.path.expanduser(given)
        matches = sorted(map(Path, glob.glob(pattern, recursive=True)))
    files = [file for match in matches for file in _within(match)]
    if not files:
        cause = "the folder has no files" if matches else "no file matches this pattern"
        raise BadInput(printable(f"{given}: {cause}"))
    return files


def _within(path: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise BadInput(printable(f"{error.filename}: cannot be read: {error.strerror}"))

    if not os.path.isdir(path):
        yield path
        return
    for folder, folders, names in os.walk(path, onerror=refuse):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files = (Path(folder, name) for name in sorted(names) if not name.startswith("."))
        yield from filter(os.path.isfile, files)


def _unrotated(path: Path) -> str:
    """The path without what rotation adds: numbers, dates and the marks of compression."""
    name = _DATED.sub("", _AKAMAI.sub("", _COMPRESSED.sub("", path.name)))
    if not _ADDRESS.search(name):
        name = _NUMBERED.sub("", name)
    folders = _DATED_FOLDERS.sub(".", f"{path.parent}/")
    folders = "/".join("." if _STAMP.fullmatch(part) else part for part in folders.split("/"))
    return os.path.normpath(f"{folders}/{name.strip('-_.') or 'log'}")
