"""A URL that a playlist or a manifest names."""

from enum import Enum, auto
from typing import NamedTuple
from urllib.parse import urlsplit, urlunsplit

from coopcache.errors import RunFailed


class BadPlaylist(RunFailed):
    """The message says what is wrong with "it"; the caller says which playlist that is."""


class Role(Enum):
    PLAYLIST = auto()
    SEGMENT = auto()
    PART = auto()
    """Of a low-latency segment, whose `number` it has."""
    OTHER = auto()
    """A key, an index or an initialisation segment."""


class Reference(NamedTuple):
    url: str
    role: Role = Role.OTHER
    optional: bool = False
    """It may well be missing or uncacheable, so failing to load it is no failure."""
    span: range | None = None
    """Its bytes, if it is not the whole object."""
    number: int = 0
    seconds: float = 0.0
    track: int = 0
    """Segments of one track are played one after another."""


def resolve(base: str, named: str) -> str:
    """RFC 3986, section 5.2. urljoin would merge the slashes of a//b, which is another object."""
    try:
        old, new = urlsplit(base), urlsplit(named.strip())
    except ValueError as error:
        raise BadPlaylist(f"it names {named[:200]!r}, which is not a URL: {error}") from None
    scheme, path, query = new.scheme or old.scheme, new.path, new.query
    if new.netloc or scheme != old.scheme:
        return urlunsplit((scheme, new.netloc, _without_dots(path), query, ""))
    if not path:
        path, query = old.path, query or old.query
    elif not path.startswith("/"):
        path = f"{old.path.rpartition('/')[0]}/{path}"
    return urlunsplit((scheme, old.netloc, _without_dots(path), query, ""))


def _without_dots(path: str) -> str:
    if "/." not in path:
        return path
    root, *names = path.split("/")
    kept: list[str] = []
    for name in names:
        if name == "..":
            del kept[-1:]
        elif name != ".":
            kept.append(name)
    if names[-1] in (".", ".."):
        kept.append("")
    return "/".join([root, *kept])
