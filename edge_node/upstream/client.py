"""An HTTP/1.1 client that changes nothing that passes through it, and its pool of connections."""

import asyncio
import time
from collections.abc import AsyncIterable, Callable, Mapping
from functools import partial
from typing import NamedTuple

from edge_node.http.fields import serialise
from edge_node.upstream.decoder import Head
from edge_node.upstream.dialler import Address, Dialler
from edge_node.upstream.exchange import Connection, Exchange, Failure, Fault

# Just under the minute after which many servers and load balancers close theirs.
_IDLE_SECONDS = 58.0
_MOST_IDLE = 256
"""For each address."""


class Timeouts(NamedTuple):
    connect: float
    """For the name, TCP, any tunnel and TLS together."""
    silence: float


class Client:
    def __init__(self) -> None:
        self._dialler = Dialler()
        self._idle: dict[Address, dict[Connection, asyncio.TimerHandle]] = {}
        self._closed = False

    def close(self) -> None:
        self._closed = True
        for address in list(self._idle):
            self._drop_idle(address)

    async def request(
        self,
        address: Address,
        method: str,
        target: str,
        fields: Mapping[str, str],
        body: AsyncIterable[bytes] | None = None,
        *,
        timeouts: Timeouts,
        failed: Callable[[Failure], Exception],
        on_interim: Callable[[Head], None] | None = None,
    ) -> Exchange:
        """Gives the reply once its head has come. `fields` have lower-case names.

        A failure, now or while the body is read, is raised as whatever `failed` makes of it.
        """
        # An idle connection may be closed just as we use it, and only a read can be sent again.
        pooled = method in ("GET", "HEAD") and body is None
        chunked = body is not None and "content-length" not in fields
        head = _head(address, method, target, fields, pooled, chunked)
        try:
            if pooled and (connection := self._take(address)):
                exchange = Exchange(connection, method, timeouts.silence, failed, on_interim)
                if await _was_alive(exchange, head):
                    return exchange
                # The others have been idle for longer, and what ended this one has ended them.
                self._drop_idle(address)
            began = time.monotonic()
            connection = await self._dialler.connect(address, timeouts.connect, pooled)
            connection.on_idle = partial(self._keep, address) if pooled else None
            exchange = Exchange(connection, method, timeouts.silence, failed, on_interim)
            exchange.connect_seconds = time.monotonic() - began
            await exchange.begin(head, body, chunked)
        except Failure as failure:
            raise failed(failure) from None
        return exchange

    def _take(self, address: Address) -> Connection | None:
        """The one last used, whose congestion window is the widest."""
        if not (idle := self._idle.get(address)):
            return None
        connection = next(reversed(idle))
        self._forget(address, connection)
        return connection

    def _keep(self, address: Address, connection: Connection) -> None:
        if self._closed or len(self._idle.get(address, ())) >= _MOST_IDLE:
            connection.transport.abort()
            return
        expiry = asyncio.get_running_loop().call_later(_IDLE_SECONDS, connection.transport.abort)
        self._idle.setdefault(address, {})[connection] = expiry
        connection.on_lost = partial(self._forget, address)

    def _forget(self, address: Address, connection: Connection) -> None:
        connection.on_lost = None
        idle = self._idle[address]
        idle.pop(connection).cancel()
        if not idle:
            del self._idle[address]

    def _drop_idle(self, address: Address) -> None:
        while connection := self._take(address):
            connection.transport.abort()


async def _was_alive(exchange: Exchange, head: bytes) -> bool:
    try:
        await exchange.begin(head)
    except Failure as failure:
        if failure.fault is Fault.NO_REPLY and not exchange.heard:
            return False
        raise
    # Some servers say 408 as they close an idle connection.
    if exchange.status == 408:
        exchange.close()
    return exchange.status != 408


def _head(
    address: Address,
    method: str,
    target: str,
    given: Mapping[str, str],
    pooled: bool,
    chunked: bool,
) -> bytes:
    fields = {"host": address.authority, **given}
    if address.proxy and not address.tls:
        target = f"http://{address.authority}{target}"
        fields |= address.proxy.fields
    if chunked:
        fields["transfer-encoding"] = "chunked"
    elif method in ("POST", "PUT", "PATCH"):
        fields.setdefault("content-length", "0")
    if not pooled:
        fields["connection"] = "close"
    head = f"{method} {target} HTTP/1.1\r\n".encode() + serialise(fields.items()) + b"\r\n"
    if not head.count(b"\n") == head.count(b"\r") == len(fields) + 2:
        raise ValueError("a request's target or fields hold a line break")
    return head
