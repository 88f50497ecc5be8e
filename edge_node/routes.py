"""From a request's target to its origin and cache key. Nothing else in a request picks a host."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import lru_cache
from string import punctuation
from typing import NamedTuple
from urllib.parse import quote, unquote

from coopcache.config import OriginConfig
from edge_node import signing
from edge_node.http.request import Refusal

_ABSOLUTE_FORM = re.compile(r"https?://[^/?]*", re.IGNORECASE)
_SEPARATORS = re.compile(r"[/\\]+")
_DOT_SEGMENT = re.compile(r"/\.\.?(?:[/;]|$)")


class Target(NamedTuple):
    origin: OriginConfig
    secret: str | None
    """The key with which the URL must be signed."""
    raw: str
    """The path and the whole query, as the viewer sent them."""
    key: str
    path: str
    query: str

    @property
    def url(self) -> str:
        origin = self.origin
        stripped = len(origin.prefix.rstrip("/")) if origin.strip_prefix else 0
        rest = self.raw[stripped:]
        return origin.url + (rest if rest.startswith("/") else f"/{rest}")

    @property
    def default_lifetime(self) -> float | None:
        rules = self.origin.lifetimes
        return next((rule.ttl for rule in rules if fnmatchcase(self.path, rule.pattern)), None)


def as_sent(typed: str) -> str:
    """A path as an operator types it, in the form in which a player would send it."""
    return quote(typed, safe="/?&=%:@!$'()*+,;[]|", errors="surrogateescape")


class Routes:
    def __init__(self, origins: Iterable[OriginConfig]) -> None:
        self._origins = sorted(origins, key=lambda origin: -len(unquote(origin.prefix)))
        self.resolve = lru_cache(maxsize=2048)(self._resolve)

    def _resolve(self, raw: str) -> Target:
        if not raw.startswith("/"):
            if not (authority := _ABSOLUTE_FORM.match(raw)):
                raise Refusal(400, "the request target must be a path")
            raw = "/" + raw[authority.end() :].removeprefix("/")
        if "#" in raw:
            raise Refusal(400, "the request target may not have a fragment")
        if not raw.isascii():
            raw = quote(raw, safe=punctuation, encoding="latin-1")
        path, mark, query = raw.partition("?")
        origin = self._origin_of(path)
        secret = origin.signing_key.get_secret_value() if origin.signing_key else None
        key = raw
        if mark:
            ignored = origin.ignore_query + (signing.PARAMETERS if secret else ())
            kept = [pair for pair in query.split("&") if not _is_named(pair, ignored)]
            key = f"{path}?{'&'.join(kept)}" if kept else path
        return Target(origin, secret, raw, key, path, query)

    def _origin_of(self, path: str) -> OriginConfig:
        # Judge the path as the origin will read it, or another spelling could pass a signed prefix.
        plain = _SEPARATORS.sub("/", unquote(path))
        if _DOT_SEGMENT.search(plain) or "\0" in plain:
            raise Refusal(400, "the path may not have dot segments or NUL")
        for origin in self._origins:
            if plain.startswith(unquote(origin.prefix)):
                folder = origin.prefix.rstrip("/") + "/"
                if origin.strip_prefix and not f"{path}/".startswith(folder):
                    raise Refusal(400, f"the path must begin with {folder}")
                return origin
        raise Refusal(404, "no origin is configured for this path")


def _is_named(pair: str, patterns: tuple[str, ...]) -> bool:
    name = pair.partition("=")[0]
    return any(fnmatchcase(name, pattern) for pattern in patterns)
