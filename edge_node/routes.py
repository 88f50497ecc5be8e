"""From a request's host and target to its origin and cache key."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import lru_cache
from string import punctuation
from typing import NamedTuple
from urllib.parse import quote

from coopcache.config import OriginConfig
from coopcache.config.origin import Lifetime
from coopcache.config.sites import Sites, join_name, plain_path, split_name
from coopcache.errors import BadInput
from edge_node import signing
from edge_node.http.request import Refusal

_ABSOLUTE_FORM = re.compile(r"https?://([^/?]*)", re.IGNORECASE)


class Target(NamedTuple):
    origin: OriginConfig
    secret: tuple[str, ...]
    """The keys, with one of which the URL must be signed."""
    raw: str
    """What another edge is asked for: the site, the path and the whole query."""
    key: str
    path: str
    query: str
    """The query or, where the token came in the path, the parameters that it stands for."""
    host: str = ""
    """The viewer's, if an origin names it."""
    path_token: str = ""

    @property
    def url(self) -> str:
        rest = split_name(self.raw)[1][len(self.origin.stripped) :]
        return self.origin.url + (rest if rest.startswith("/") else f"/{rest}")

    @property
    def default_lifetime(self) -> Lifetime | None:
        rules = self.origin.lifetimes
        return next((rule for rule in rules if fnmatchcase(self.path, rule.pattern)), None)

    def verify(self, now: float) -> None:
        """Raises Refusal unless a viewer may have it."""
        if self.secret:
            signing.verify(self.secret, self.key, self.query, now)


def as_sent(typed: str) -> str:
    """A path as an operator types it, in the form in which a player would send it."""
    return quote(typed, safe="/?&=%:@!$'()*+,;[]|", errors="surrogateescape")


class Routes:
    def __init__(self, origins: Iterable[OriginConfig]) -> None:
        self.follow(origins)

    def follow(self, origins: Iterable[OriginConfig]) -> None:
        origins = list(origins)
        self.sites = Sites(origins)
        self.by_host = bool(self.sites.hosts)
        """A request's target alone does not say which object it is for."""
        self._signed = any(origin.signing_keys for origin in origins)
        needed = signing.PARAMETERS if self._signed else ()
        idle = tuple(
            pattern
            for pattern in (origins[0].ignore_query if origins else ())
            if all(pattern in origin.ignore_query for origin in origins)
            and not any(fnmatchcase(name, pattern) for name in needed)
        )
        self._idle, self._idle_names = idle, {name for name in idle if name.isalnum()}
        self.resolve = lru_cache(maxsize=2048)(self._resolve)

    def trimmed(self, raw: str) -> str:
        """A target less the parameters on which no key and no signature depends."""
        path, mark, query = raw.partition("?")
        if not mark or "#" in query:
            return raw
        if "&" not in query and query.partition("=")[0] in self._idle_names:
            return path
        return _without(self._idle, path, query)

    def _resolve(self, raw: str, host: str | None = None) -> Target:
        """With a `host`, for a viewer. Other edges and operators put the site in `raw`."""
        if not raw.startswith("/"):
            if not (absolute := _ABSOLUTE_FORM.match(raw)):
                raise Refusal(400, "the request target must be a path")
            host, raw = absolute[1], "/" + raw[absolute.end() :].removeprefix("/")
        if "#" in raw:
            raise Refusal(400, "the request target may not have a fragment")
        if not raw.isascii():
            raw = quote(raw, safe=punctuation, encoding="latin-1")
        token = ""
        if self._signed and (found := signing.PATH_TOKEN.match(raw)):
            token, raw = found[0], "/" + raw[found.end() :].removeprefix("/")
        host, raw = self._named(raw) if host is None else (self.sites.known(host), raw)
        path, mark, query = raw.partition("?")
        origin = self._origin_of(host, path)
        ignored = origin.ignore_query + (signing.PARAMETERS if origin.signing_keys else ())
        key = _without(ignored, path, query) if mark else raw
        if token:
            query = signing.as_query(token, path)
        home = self.sites.home(origin, path)
        raw, key = join_name(home, raw), join_name(home, key)
        return Target(origin, origin.signing_keys, raw, key, path, query, host, token)

    def _named(self, name: str) -> tuple[str, str]:
        host, target = split_name(name) if self.by_host else ("", name)
        try:
            return host or self.sites.sole_host(target), target
        except BadInput as error:
            raise Refusal(404, str(error)) from None

    def _origin_of(self, host: str, path: str) -> OriginConfig:
        if (origin := self.sites.origin_of(host, path)) is None:
            if plain_path(path) is None:
                raise Refusal(400, "the path may not have dot segments or NUL")
            what = "host and path" if self.by_host else "path"
            raise Refusal(404, f"no origin is configured for this {what}")
        if origin.strip_prefix and not f"{path}/".startswith(f"{origin.stripped}/"):
            raise Refusal(400, f"the path must begin with {origin.stripped}/")
        # With our signature on it, a request for the bucket itself would list it.
        if origin.s3 and plain_path(f"/{path[len(origin.stripped) :]}") == "/":
            raise Refusal(404, "this path names no object")
        return origin


def _without(patterns: tuple[str, ...], path: str, query: str) -> str:
    key, mark = path, "?"
    for pair in query.split("&"):
        if not _is_named(pair.partition("=")[0], patterns):
            key, mark = f"{key}{mark}{pair}", "&"
    return key


@lru_cache(maxsize=256)
def _is_named(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)
