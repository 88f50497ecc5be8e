"""What is sent to each of an origin's servers, and which of its redirects are followed."""

import ssl
from collections.abc import Mapping
from string import punctuation
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from coopcache.config import Endpoint, OriginConfig
from coopcache.config.sites import server_of
from coopcache.origins import sigv4
from coopcache.playlists import BadPlaylist, resolve
from coopcache.process.trust import tls_context

READS = ("GET", "HEAD")
TROUBLE = frozenset({500, 502, 503, 504})
"""Statuses after which a backup is tried."""
REDIRECTS = frozenset({301, 302, 303, 307, 308})
MOST_REDIRECTS = 5
_CREDENTIALS = ("authorization", "cookie")


class Server(NamedTuple):
    endpoint: Endpoint
    secure: bool

    @classmethod
    def of(cls, url: str) -> "Server":
        return cls(Endpoint(*server_of(url)), urlsplit(url).scheme == "https")

    @property
    def authority(self) -> str:
        return str(self.endpoint).removesuffix(":443" if self.secure else ":80")


class Call(NamedTuple):
    server: Server
    target: str

    @property
    def url(self) -> str:
        return f"{'https' if self.server.secure else 'http'}://{self.server.authority}{self.target}"

    def absolute(self, location: str) -> str | None:
        try:
            return resolve(self.url, quote(location, safe=punctuation, errors="surrogateescape"))
        except BadPlaylist:
            return None


class Calls:
    def __init__(self, origin: OriginConfig) -> None:
        self._origin = origin
        self._bases = [(Server.of(url), urlsplit(url).path) for url in origin.servers]
        self.own = frozenset(server for server, _ in self._bases)
        given = {name.lower(): value.get_secret_value() for name, value in origin.headers.items()}
        self._added = {name: value for name, value in given.items() if value}
        self._dropped = frozenset((*given, *("cookie",) * origin.drop_cookies))

    def first(self, rest: str) -> list[Call]:
        """One for each server, in order. `rest` is what follows the origin's URL."""
        return [Call(server, folder + rest) for server, folder in self._bases]

    def after(self, call: Call, location: str, *, own: bool = False) -> Call | None:
        """Where a redirect leads, if the origin's settings, or `own` for its servers, allow it."""
        url = call.absolute(location) or ""
        try:
            parts, server = urlsplit(url), Server.of(url)
        except ValueError:
            return None
        allowed = parts.scheme in ("http", "https") and "@" not in parts.netloc
        listed = server.endpoint in self._origin.follow_redirects or (own and server in self.own)
        if not (allowed and listed):
            return None
        return Call(server, (parts.path or "/") + (f"?{parts.query}" if parts.query else ""))

    def tls(self, server: Server) -> tuple[ssl.SSLContext | None, str | None]:
        """Whom to trust, and the name on the certificate if it is not the server's."""
        if not server.secure:
            return None, None
        origin = self._origin
        context = tls_context(ssl.Purpose.SERVER_AUTH, ca=origin.ca)
        if server in self.own:
            return context, urlsplit(f"//{origin.host}").hostname if origin.host else None
        if origin.ca:
            # A private origin may well redirect to public storage.
            context.load_default_certs()
        return context, None

    def prepare(
        self, call: Call, method: str, given: Mapping[str, str], now: float
    ) -> tuple[str, dict[str, str]]:
        """The target and the fields to send. Only the origin's own servers are told secrets."""
        origin = self._origin
        fields = {name: value for name, value in given.items() if name not in self._dropped}
        if call.server not in self.own:
            return call.target, {n: v for n, v in fields.items() if n not in _CREDENTIALS}
        own = {"host": origin.host or call.server.authority, **self._added}
        if origin.s3 is None:
            return call.target, fields | own
        # S3 takes orders from a query and from x-amz- fields, and we must not vouch for a viewer's.
        path = sigv4.canonical_path(call.target.partition("?")[0])
        fields = {n: v for n, v in fields.items() if not n.startswith(("x-amz-", "authorization"))}
        if method in READS:
            own = sigv4.signed(origin.s3, method, path, own, now)
        return path, fields | own
