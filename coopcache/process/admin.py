"""The admin port of a daemon: /metrics, /healthz, /readyz and the role's own routes."""

from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager

from aiohttp import BasicAuth, web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry, ProcessCollector, disable_created_metrics
from prometheus_client.exposition import choose_encoder

from coopcache.config import NodeConfig
from coopcache.process.daemon import listen
from coopcache.process.trust import Trust

# Probes cannot hold a secret, and these say no more than that the port is open.
_PROBES = ("/healthz", "/readyz")


def new_registry() -> CollectorRegistry:
    disable_created_metrics()  # type: ignore[no-untyped-call]
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    return registry


def _as_bearer(authorization: str) -> str:
    """Browsers can only send the secret as the password of Basic authentication."""
    try:
        return f"Bearer {BasicAuth.decode(authorization).password}"
    except ValueError:
        return authorization


@asynccontextmanager
async def admin_server(
    node: NodeConfig,
    trust: Trust,
    registry: CollectorRegistry,
    ready: Callable[[], bool],
    routes: Iterable[web.AbstractRouteDef] = (),
) -> AsyncIterator[None]:
    if node.admin is None:
        yield
        return

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        offered = _as_bearer(request.headers.get("Authorization", ""))
        if request.path not in _PROBES and not trust.accepts(offered):
            challenge = {"WWW-Authenticate": 'Basic realm="coopcache"'}
            raise web.HTTPUnauthorized(text="send the cluster secret\n", headers=challenge)
        # A web page can make a browser POST a form to loopback, but not JSON.
        if request.method == "POST" and request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="send application/json\n")
        return await handler(request)

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n") if ready() else web.Response(status=503, text="not yet\n")

    async def name(_: web.Request) -> web.Response:
        return web.Response(text=node.name)

    app = web.Application(middlewares=[guard])
    pages = (metrics, healthz, readyz, name)
    app.add_routes([web.get(f"/{page.__name__}", page) for page in pages])
    app.add_routes(routes)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, handler_cancellation=True)
    await runner.setup()
    try:
        await web.SockSite(runner, listen(node, "admin"), ssl_context=trust.server_context).start()
        yield
    finally:
        await runner.cleanup()
