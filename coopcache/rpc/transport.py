"""gRPC servers and channels, with the cluster's trust settings and sane defaults."""

import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, cast

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from coopcache.config import Endpoint, NodeConfig
from coopcache.process.daemon import listen
from coopcache.process.trust import Pem, Trust
from coopcache.rpc.renewing import RenewingChannel, server_credentials

SLOWEST_ROUND_TRIP = 2.0
"""What is assumed of a link until it has been measured: a thin one whose queue is full."""
_LEAST_SILENCE = 3
_COMMON = [
    ("grpc.max_receive_message_length", 64 * 1024**2),
    # Pings find a frozen or cut-off partner on a stream that is merely quiet.
    ("grpc.keepalive_time_ms", 2000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.enable_channelz", 0),
]
_SERVER = [("grpc.so_reuseport", 0), ("grpc.http2.min_ping_interval_without_data_ms", 1000)]
_CHANNEL = [
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
    ("grpc.enable_http_proxy", 0),
    # Or a new channel would join the connect that an old one is still waiting for.
    ("grpc.use_local_subchannel_pool", 1),
]


def metadata(trust: Trust) -> tuple[tuple[str, str], ...]:
    """To be passed with every call."""
    return tuple(trust.headers.items())


def handshakes(trust: Trust) -> int:
    """The round trips before a first call can be sent: TCP's, TLS's and HTTP/2's."""
    return 3 if trust.tls else 2


def first_answer_time(trust: Trust, round_trip: float | None, floor: float) -> float:
    """How long to wait for an answer over a new connection. None: the link is unmeasured."""
    allowed = SLOWEST_ROUND_TRIP if round_trip is None else 2 * round_trip
    return floor + (handshakes(trust) + 1) * allowed


def silence_allowed(round_trip: float) -> int:
    """Seconds for the answer to a ping, which queues behind data both ways."""
    return max(_LEAST_SILENCE, math.ceil(3 * round_trip))


def _ping_options(round_trip: float) -> list[tuple[str, int]]:
    limit = 1000 * silence_allowed(round_trip)
    return [("grpc.keepalive_timeout_ms", limit), ("grpc.http2.ping_timeout_ms", limit)]


def channel(endpoint: Endpoint, trust: Trust, round_trip: float = 0.0) -> grpc.aio.Channel:
    # Despite its name, this is how long a connect may go unanswered: 20 s unless it is set.
    # An earlier measure cannot shorten it, since the link may have slowed.
    connecting = 1 + handshakes(trust) * max(round_trip, SLOWEST_ROUND_TRIP)
    options = [*_COMMON, *_CHANNEL, *_ping_options(round_trip)]
    options.append(("grpc.min_reconnect_backoff_ms", round(1000 * connecting)))
    target = str(endpoint.dialled)
    if not trust.tls:
        return grpc.aio.insecure_channel(target, options)

    def dial(pem: Pem) -> grpc.aio.Channel:
        return grpc.aio.secure_channel(target, grpc.ssl_channel_credentials(*pem), options)

    return cast(grpc.aio.Channel, RenewingChannel(trust, dial))


async def is_serving(endpoint: Endpoint, trust: Trust, timeout: float) -> bool:
    async with channel(endpoint, trust) as line:
        check = health_pb2_grpc.HealthStub(line).Check
        try:
            await check(health_pb2.HealthCheckRequest(), timeout=timeout, metadata=metadata(trust))
        except grpc.aio.AioRpcError:
            return False
    return True


class _RequireSecret(grpc.aio.ServerInterceptor):
    def __init__(self, trust: Trust) -> None:
        self._trust = trust

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], handler_call_details: Any
    ) -> Any:
        offered = dict(handler_call_details.invocation_metadata).get("authorization")
        if self._trust.accepts(offered):
            return await continuation(handler_call_details)
        return grpc.stream_stream_rpc_method_handler(self._refuse)

    @staticmethod
    async def _refuse(_: object, context: Any) -> None:
        await context.abort(grpc.StatusCode.UNAUTHENTICATED, "send the cluster secret")


@asynccontextmanager
async def rpc_server(
    node: NodeConfig, trust: Trust, service: str, register: Callable[[grpc.aio.Server], None]
) -> AsyncIterator[None]:
    """Serves on the node's rpc port, with standard health and reflection beside `service`."""
    guards = [_RequireSecret(trust)] if trust.secret else []
    options = _COMMON + _SERVER + _ping_options(SLOWEST_ROUND_TRIP)
    server = grpc.aio.server(interceptors=guards, options=options)
    register(server)
    checks = health.aio.HealthServicer()
    await checks.set(service, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection(
        [service, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )
    # gRPC does not say why it cannot bind, so try the port ourselves first.
    listen(node, "rpc").close()
    address = str(node.bound(node.endpoints()["rpc"]))
    if trust.tls:
        server.add_secure_port(address, server_credentials(trust))
    else:
        server.add_insecure_port(address)
    await server.start()
    try:
        yield
    finally:
        await server.stop(grace=0.5)
