"""The cluster's own origins: the only hosts from which `preload` reads playlists."""

import ssl
import time
from urllib.parse import urlsplit

import aiohttp
from yarl import URL

from coopcache.config import Cluster, OriginConfig
from coopcache.config.sites import Sites, join_name, server_of, split_name
from coopcache.errors import RunFailed
from coopcache.operate.remote import encode_target
from coopcache.origins.calls import MOST_REDIRECTS, TROUBLE, Call, Calls
from coopcache.playlists import resolve

# Relative URLs are resolved as a player would resolve them: against an edge, whichever it is.
ANY_EDGE = "http://edge.invalid"
LARGEST_PLAYLIST = 32 * 1024**2


class _Down(RunFailed):
    """A backup may do better."""


class Origins:
    """A target here is an object's name: a request target, after its site if it has one."""

    def __init__(self, cluster: Cluster) -> None:
        self._sites = Sites(cluster.origins)
        edges = [end for edge in cluster.edges for end in (edge.listen, edge.listen.dialled)]
        self._edges = {server_of(ANY_EDGE), *((end.host.lower(), end.port) for end in edges)}

    def origin_of(self, target: str) -> OriginConfig | None:
        return self._sites.origin_of(*split_name(target))

    def url_of(self, target: str) -> str:
        """As a player has it."""
        host, rest = split_name(target)
        return f"http://{host}{rest}" if host else ANY_EDGE + rest

    def target_of(self, url: str) -> str | None:
        """What viewers ask an edge for to get `url`, or None if it is not the cluster's."""
        try:
            parts, server = urlsplit(url), server_of(url)
        except ValueError:
            return None
        if parts.scheme not in ("http", "https"):
            return None
        target = encode_target((parts.path or "/") + (f"?{parts.query}" if parts.query else ""))
        own = self._sites.known(parts.netloc)
        if own or server in self._edges:
            return join_name(own, target) if self._sites.origin_of(own, target) else None
        for host in ("", *self._sites.hosts):
            if mapped := self._sites.through_edge(host, f"{parts.scheme}://{parts.netloc}{target}"):
                return join_name(host, mapped)
        return None

    async def read(
        self, session: aiohttp.ClientSession, target: str, fields: dict[str, str]
    ) -> tuple[bytes, str]:
        """A playlist as an edge would fetch it, and the URL against which its names resolve."""
        for _ in range(MOST_REDIRECTS):
            reply = await self._from_any(session, target, fields)
            if isinstance(reply, bytes):
                return reply, self.url_of(target)
            if not (moved := self.target_of(resolve(self.url_of(target), reply))):
                raise RunFailed("the origin redirects it to a place outside the cluster's origins")
            target = moved
        raise RunFailed(f"the origin redirects it more than {MOST_REDIRECTS} times")

    async def _from_any(
        self, session: aiohttp.ClientSession, target: str, fields: dict[str, str]
    ) -> bytes | str:
        origin, failures = self.origin_of(target), []
        assert origin
        rest = split_name(target)[1].removeprefix(origin.stripped).removeprefix("/")
        calls = Calls(origin)
        for call in calls.first(f"/{rest}"):
            try:
                return await _follow(session, origin, calls, call, fields)
            except _Down as failure:
                failures.append(str(failure))
        raise RunFailed("; ".join(failures))


async def _follow(
    session: aiohttp.ClientSession,
    origin: OriginConfig,
    calls: Calls,
    first: Call,
    given: dict[str, str],
) -> bytes | str:
    """The body, or the Location of a redirect that an edge would hand to its viewer."""
    call = first
    for _ in range(MOST_REDIRECTS + 1):
        target, fields = calls.prepare(call, "GET", given, time.time())
        sent = call._replace(target=target)
        reply = await _get(session, origin, sent, fields, calls.tls(call.server))
        if isinstance(reply, bytes):
            return reply
        if not (onward := calls.after(call, reply)):
            return reply if call is first else call.absolute(reply) or reply
        call = onward
    raise RunFailed(f"the origin redirects it more than {MOST_REDIRECTS} times")


async def _get(
    session: aiohttp.ClientSession,
    origin: OriginConfig,
    call: Call,
    fields: dict[str, str],
    tls: tuple[ssl.SSLContext | None, str | None],
) -> bytes | str:
    try:
        async with session.get(
            URL(call.url, encoded=True),
            headers=fields,
            ssl=tls[0] or True,
            server_hostname=tls[1],
            proxy=origin.proxy.get_secret_value() if origin.proxy else None,
            timeout=aiohttp.ClientTimeout(
                total=120, sock_connect=origin.connect_timeout, sock_read=origin.read_timeout
            ),
            allow_redirects=False,
        ) as reply:
            if 300 <= reply.status < 400 and "Location" in reply.headers:
                return reply.headers["Location"]
            if reply.status != 200:
                kind = _Down if reply.status in TROUBLE else RunFailed
                raise kind(f"the origin answered {reply.status}")
            body = bytearray()
            async for piece in reply.content.iter_any():
                body += piece
                if len(body) > LARGEST_PLAYLIST:
                    raise RunFailed("it is over 32 MiB, too large for a playlist")
            return bytes(body)
    except aiohttp.ClientResponseError as error:
        # Its own text quotes a URL, which may be the proxy's, with its password.
        raise _Down(f"{call.server.authority}: {error.status} {error.message}") from None
    except (aiohttp.ClientError, TimeoutError) as error:
        raise _Down(f"{call.server.authority}: {str(error) or 'no answer in time'}") from None
