"""A URL that a playlist or a manifest names."""

from typing import NamedTuple
from urllib.parse import urljoin

from coopcache.errors import RunFailed


class Reference(NamedTuple):
    url: str
    is_playlist: bool = False
    optional: bool = False
    """It may well be missing or uncacheable, so failing to load it is no failure."""


def resolve(base: str, named: str) -> str:
    try:
        return urljoin(base, named.strip())
    except ValueError as error:
        raise RunFailed(f"it names {named!r}, which is not a URL: {error}") from None
