"""Opens connections: the name, TCP, a proxy's tunnel, and TLS."""

import asyncio
import socket
import ssl
import time
from base64 import b64encode
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes, urlsplit

from aiohappyeyeballs import start_connection

from coopcache.config import Endpoint
from edge_node.http.fields import serialise
from edge_node.upstream.exchange import Connection, Exchange, Failure, Fault

_NAME_SECONDS = 10.0
_NEXT_ADDRESS_AFTER = 0.25
_LEAST_UNACKNOWLEDGED = 3.0


class Proxy(NamedTuple):
    endpoint: Endpoint
    authorization: str | None = None

    @classmethod
    def parse(cls, url: str) -> "Proxy":
        parts = urlsplit(url)
        endpoint = Endpoint(parts.hostname or "", parts.port or 80)
        if parts.username is None:
            return cls(endpoint)
        pair = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
        return cls(endpoint, f"Basic {b64encode(pair).decode()}")

    @property
    def fields(self) -> dict[str, str]:
        return {"proxy-authorization": self.authorization} if self.authorization else {}


class Address(NamedTuple):
    """Requests to equal addresses share connections."""

    endpoint: Endpoint
    tls: ssl.SSLContext | None = None
    server_name: str | None = None
    """The name on the certificate, if it is not the endpoint's."""
    proxy: Proxy | None = None

    @property
    def authority(self) -> str:
        return str(self.endpoint).removesuffix(":443" if self.tls else ":80")


class Dialler:
    def __init__(self) -> None:
        self._names: dict[Endpoint, tuple[float, asyncio.Task[Any]]] = {}

    async def connect(self, address: Address, timeout: float, pooled: bool) -> Connection:
        """Raises Failure."""
        try:
            async with asyncio.timeout(timeout):
                return await self._connect(address, timeout, pooled)
        except TimeoutError:
            raise Failure(Fault.CONNECT_TIMEOUT, f"no connection in {timeout:g} s") from None
        except (OSError, UnicodeError) as error:
            raise Failure(Fault.UNREACHABLE, str(error) or type(error).__name__) from None

    async def _connect(self, address: Address, timeout: float, pooled: bool) -> Connection:
        loop = asyncio.get_running_loop()
        found = await self._resolve(address.proxy.endpoint if address.proxy else address.endpoint)
        delay = _NEXT_ADDRESS_AFTER if len(found) > 1 else None
        line = await start_connection(found, happy_eyeballs_delay=delay)
        if pooled and hasattr(socket, "TCP_USER_TIMEOUT"):
            # A firewall may forget an idle connection and tell nobody. Then a request is never
            # acknowledged, which shows much sooner than the silence does.
            patience = min(int(max(timeout, _LEAST_UNACKNOWLEDGED) * 1000), 2**31 - 1)
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, patience)
        transport, connection = await loop.create_connection(Connection, sock=line)
        if not address.tls:
            return connection
        try:
            if address.proxy:
                await _tunnel(connection, address.endpoint, address.proxy, timeout)
            name = address.server_name or address.endpoint.host
            secured = await loop.start_tls(transport, connection, address.tls, server_hostname=name)
            assert secured
        except BaseException:
            transport.abort()
            raise
        connection.connection_made(secured)
        return connection

    async def _resolve(self, endpoint: Endpoint) -> Any:
        """A burst of new connections shares one lookup."""
        now = time.monotonic()
        if self._names.get(endpoint, (0.0,))[0] <= now:
            self._names = {known: kept for known, kept in self._names.items() if kept[0] > now}
            self._names[endpoint] = now + _NAME_SECONDS, asyncio.create_task(_look_up(endpoint))
        found = await asyncio.shield(self._names[endpoint][1])
        if isinstance(found, Exception):
            self._names.pop(endpoint, None)
            raise OSError(f"{endpoint.host}: {found}")
        return found


async def _look_up(endpoint: Endpoint) -> Any:
    """Returns its error, since all who were waiting may have left."""
    loop = asyncio.get_running_loop()
    try:
        return await loop.getaddrinfo(endpoint.host, endpoint.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        return error


async def _tunnel(connection: Connection, to: Endpoint, proxy: Proxy, timeout: float) -> None:
    fields = serialise({"host": str(to), **proxy.fields}.items())
    connection.on_idle = lambda _: None
    exchange = Exchange(connection, "CONNECT", timeout, lambda failure: failure)
    try:
        await exchange.begin(f"CONNECT {to} HTTP/1.1\r\n".encode() + fields + b"\r\n")
    except Failure as failure:
        raise OSError(f"the proxy opened no tunnel: {failure}") from None
    if exchange.status >= 300 or connection.transport.is_closing():
        raise OSError(f"the proxy answered {exchange.status}, and opened no tunnel")
