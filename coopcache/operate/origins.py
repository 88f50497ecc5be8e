"""The cluster's own origins: the only hosts from which `preload` reads playlists."""

import re
import ssl
from urllib.parse import unquote, urlsplit

import aiohttp
from yarl import URL

from coopcache.config import Cluster, OriginConfig
from coopcache.errors import RunFailed
from coopcache.operate.remote import encode_target
from coopcache.playlists import resolve
from coopcache.process.trust import tls_context

# Relative URLs are resolved as a player would resolve them: against an edge, whichever it is.
ANY_EDGE = "http://edge.invalid"
LARGEST_PLAYLIST = 32 * 1024**2
_REDIRECTS = 5
_Site = tuple[str | None, int]


class Origins:
    def __init__(self, cluster: Cluster) -> None:
        self._origins = sorted(cluster.origins, key=lambda origin: -len(unquote(origin.prefix)))
        edges = [end for edge in cluster.edges for end in (edge.listen, edge.listen.dialled)]
        self._edges = {_site(ANY_EDGE), *((end.host.lower(), end.port) for end in edges)}

    def origin_of(self, target: str) -> OriginConfig | None:
        path = re.sub(r"[/\\]+", "/", unquote(target.partition("?")[0]))
        if re.search(r"/\.\.?(/|$)", path):
            return None
        return next((o for o in self._origins if path.startswith(unquote(o.prefix))), None)

    def target_of(self, url: str) -> str | None:
        """What viewers ask an edge for to get `url`, or None if it is not the cluster's."""
        try:
            parts, site = urlsplit(url), _site(url)
        except ValueError:
            return None
        if parts.scheme not in ("http", "https"):
            return None
        target = encode_target((parts.path or "/") + (f"?{parts.query}" if parts.query else ""))
        if site in self._edges:
            return target if self.origin_of(target) else None
        for origin in self._origins:
            base = urlsplit(origin.url).path
            named = origin.host and _site(f"{parts.scheme}://{origin.host}") == site
            if (named or site == _site(origin.url)) and target.startswith(f"{base}/"):
                mapped = _stripped(origin) + target.removeprefix(base)
                if self.origin_of(mapped) is origin:
                    return mapped
        return None

    async def read(self, session: aiohttp.ClientSession, target: str) -> tuple[bytes, str]:
        """A playlist, and the URL against which its names are resolved."""
        for _ in range(_REDIRECTS):
            reply = await self._get(session, target)
            if isinstance(reply, bytes):
                return reply, ANY_EDGE + target
            if not (moved := self.target_of(resolve(ANY_EDGE + target, reply))):
                raise RunFailed("the origin redirects it to a place outside the cluster's origins")
            target = moved
        raise RunFailed(f"the origin redirects it more than {_REDIRECTS} times")

    async def _get(self, session: aiohttp.ClientSession, target: str) -> bytes | str:
        """The body, or the Location of a redirect."""
        origin = self.origin_of(target)
        assert origin
        url = f"{origin.url}/{target.removeprefix(_stripped(origin)).removeprefix('/')}"
        try:
            async with session.get(
                URL(url, encoded=True),
                headers={"Host": origin.host} if origin.host else None,
                ssl=tls_context(ssl.Purpose.SERVER_AUTH, ca=origin.ca) if origin.ca else True,
                timeout=aiohttp.ClientTimeout(
                    total=120, sock_connect=origin.connect_timeout, sock_read=origin.read_timeout
                ),
                allow_redirects=False,
            ) as reply:
                if 300 <= reply.status < 400 and "Location" in reply.headers:
                    return reply.headers["Location"]
                if reply.status != 200:
                    raise RunFailed(f"the origin answered {reply.status}")
                body = bytearray()
                async for piece in reply.content.iter_any():
                    body += piece
                    if len(body) > LARGEST_PLAYLIST:
                        raise RunFailed("it is over 32 MiB, too large for a playlist")
                return bytes(body)
        except (aiohttp.ClientError, TimeoutError) as error:
            raise RunFailed(f"{origin.url}: {str(error) or 'no answer in time'}") from None


def _stripped(origin: OriginConfig) -> str:
    return origin.prefix.rstrip("/") if origin.strip_prefix else ""


def _site(url: str) -> _Site:
    parts = urlsplit(url)
    return parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)
