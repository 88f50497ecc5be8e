"""Which origin serves a host and a path, and the name by which the whole cluster knows the result.

Where an origin has `viewer_hosts`, its objects are named /./HOST/PATH. That is a path, as purges,
plans and peers expect, and no viewer can ask for it, since dot segments are refused.
"""

import re
from collections.abc import Iterable
from urllib.parse import unquote, urlsplit

from coopcache.config.origin import OriginConfig, bare_host
from coopcache.errors import BadInput

_MARK = "/./"
_SEPARATORS = re.compile(r"[/\\]+")
_DOT_SEGMENT = re.compile(r"/\.\.?(?:[/;]|$)")


def join_name(host: str, target: str) -> str:
    return f"{_MARK}{host}{target}" if host else target


def split_name(name: str) -> tuple[str, str]:
    """The host, if the name has one, and the request target."""
    if not name.startswith(_MARK):
        return "", name
    host, _, rest = name[len(_MARK) :].partition("/")
    return host, f"/{rest}"


def shown(name: str) -> str:
    """As people write it: video.example.org/a.mp4."""
    return "".join(split_name(name))


def plain_path(target: str) -> str | None:
    """The path as an origin will read it, or None if it could climb out of its prefix."""
    plain = _SEPARATORS.sub("/", unquote(target.partition("?")[0]))
    return None if _DOT_SEGMENT.search(plain) or "\0" in plain else plain


def server_of(url: str) -> tuple[str, int]:
    """Raises ValueError."""
    parts = urlsplit(url)
    return parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)


class Sites:
    def __init__(self, origins: Iterable[OriginConfig]) -> None:
        ranked = sorted(origins, key=lambda o: (-len(unquote(o.prefix)), not o.viewer_hosts))
        self.hosts = tuple(dict.fromkeys(host for each in ranked for host in each.viewer_hosts))
        self._serving = {
            host: [
                (unquote(origin.prefix), origin)
                for origin in ranked
                if host in origin.viewer_hosts or not origin.viewer_hosts
            ]
            for host in ("", *self.hosts)
        }

    def known(self, authority: str) -> str:
        """The host, or nothing if no origin names it."""
        return host if self.hosts and (host := bare_host(authority)) in self._serving else ""

    def origin_of(self, host: str, target: str) -> OriginConfig | None:
        if (plain := plain_path(target)) is not None:
            for prefix, origin in self._serving.get(host, ()):
                if plain.startswith(prefix):
                    return origin
        return None

    def home(self, origin: OriginConfig, target: str) -> str:
        """The host in an object's name. An origin's hosts share one copy, under the first."""
        return next((h for h in origin.viewer_hosts if self.origin_of(h, target) is origin), "")

    def is_current(self, name: str) -> bool:
        host, target = split_name(name)
        origin = self.origin_of(host, target)
        return origin is not None and self.home(origin, target) == host

    def every_name(self, name: str, prefix: bool = False) -> list[str]:
        """What a path or a prefix is called on its host or, if it has none, on every host."""
        given, target = split_name(name)
        plain, names = unquote(target), []
        for host in [given] if given else self._serving:
            starts = [target]
            if prefix:
                served = self._serving.get(host, ())
                starts += [origin.prefix for start, origin in served if start.startswith(plain)]
            for start in starts:
                if origin := self.origin_of(host, start):
                    names.append(join_name(self.home(origin, start), start))
        # An earlier configuration may have stored it under the name as given.
        kept = list(dict.fromkeys([name, *names]))
        return [n for n in kept if not (prefix and any(n != k and n.startswith(k) for k in kept))]

    def sole_host(self, target: str) -> str:
        """For an operator who names no host. Raises BadInput if it matters which."""
        if not self.hosts or self.origin_of("", target):
            return ""
        hosts = [split_name(name)[0] for name in self.every_name(target)[1:]]
        if len(hosts) > 1:
            raise BadInput(f"several sites have this path; give a URL: http://{hosts[0]}{target}")
        return "".join(hosts)

    def through_edge(self, host: str, url: str, first: OriginConfig | None = None) -> str | None:
        """The target with which a viewer of `host` gets what an origin has at `url`, if any."""
        try:
            parts, server = urlsplit(url), server_of(url)
        except ValueError:
            return None
        if parts.scheme not in ("http", "https"):
            return None
        path, query = parts.path or "/", f"?{parts.query}" if parts.query else ""
        origins = [origin for _, origin in self._serving.get(host, ())]
        for origin in sorted(origins, key=lambda origin: origin is not first):
            for base in origin.servers:
                folder = urlsplit(base).path
                if server in _aliases(origin, base, parts.scheme) and path.startswith(f"{folder}/"):
                    target = origin.stripped + path.removeprefix(folder) + query
                    if self.origin_of(host, target) is origin:
                        return target
        return None


def _aliases(origin: OriginConfig, base: str, scheme: str) -> list[tuple[str, int]]:
    """A server calls itself by the Host that it was sent, with that field's port or its own."""
    dialled = server_of(base)
    if not origin.host:
        return [dialled]
    try:
        named = server_of(f"{scheme}://{origin.host}")
    except ValueError:
        return [dialled]
    return [dialled, named, (named[0], dialled[1])]
