"""gRPC credentials that follow a reload. gRPC itself reads a channel's only once."""

import asyncio
from collections.abc import Callable
from functools import partialmethod
from typing import Any, Self
from weakref import WeakSet

import grpc

from coopcache.process.trust import Pem, Trust


def server_credentials(trust: Trust) -> grpc.ServerCredentials:
    served = trust.pem

    def configuration() -> grpc.ServerCertificateConfiguration:
        assert served
        return grpc.ssl_server_certificate_configuration([(served.key, served.cert)], served.ca)

    def renewed() -> grpc.ServerCertificateConfiguration | None:
        nonlocal served
        before, served = served, trust.pem
        return None if served == before else configuration()

    return grpc.dynamic_ssl_server_credentials(configuration(), renewed, True)  # type: ignore[arg-type]


class RenewingChannel:
    """Sends each call over a channel with the newest certificate. Calls under way stay put."""

    def __init__(self, trust: Trust, dial: Callable[[Pem], grpc.aio.Channel]) -> None:
        self._trust, self._dial = trust, dial
        self._channels: dict[Pem, tuple[grpc.aio.Channel, WeakSet[Any]]] = {}
        self._closing: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await asyncio.gather(*(channel.close() for channel, _ in self._channels.values()))

    def __getattr__(self, name: str) -> Any:
        """The state of the connection is that of the newest channel."""
        return getattr(self._newest()[0], name)

    def _method(self, kind: str, *signature: Any, **codecs: Any) -> Callable[..., Any]:
        def begin(*arguments: Any, **options: Any) -> Any:
            channel, calls = self._newest()
            calls.add(call := getattr(channel, kind)(*signature, **codecs)(*arguments, **options))
            return call

        return begin

    unary_unary = partialmethod(_method, "unary_unary")
    unary_stream = partialmethod(_method, "unary_stream")
    stream_unary = partialmethod(_method, "stream_unary")
    stream_stream = partialmethod(_method, "stream_stream")

    def _newest(self) -> tuple[grpc.aio.Channel, "WeakSet[Any]"]:
        newest = self._trust.pem
        assert newest
        for pem, (channel, calls) in list(self._channels.items()):
            if pem != newest and all(call.done() for call in calls):
                del self._channels[pem]
                self._closing.add(task := asyncio.create_task(channel.close()))
                task.add_done_callback(self._closing.discard)
        if newest not in self._channels:
            self._channels[newest] = self._dial(newest), WeakSet()
        return self._channels[newest]
