"""The edge's own routes on its admin port."""

from collections.abc import Awaitable, Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import BaseModel, Field, ValidationError

from coopcache.errors import BadInput, RunFailed
from edge_node.http.request import Refusal

if TYPE_CHECKING:
    from edge_node.edge import Edge


class _Order(BaseModel):
    path: Annotated[str, Field(pattern="^/")]
    prefix: bool = False
    rate: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0
    headers: dict[str, str] = {}


def admin_routes(edge: "Edge") -> list[web.RouteDef]:
    async def status(_: web.Request) -> object:
        return asdict(edge.totals()) | {
            "name": edge.config.name,
            "capacity": edge.config.capacity,
            "plan_version": edge.plan.version,
            "purge_position": edge.purge_position,
        }

    async def locate(request: web.Request) -> object:
        return await edge.operations.locate(_Order.model_validate(dict(request.query)).path)

    async def purge(request: web.Request) -> object:
        order = _Order.model_validate_json(await request.read())
        await edge.purge(order.path, order.prefix, None)
        return {"purged": order.path}

    async def preload(request: web.Request) -> object:
        order = _Order.model_validate_json(await request.read())
        return {"length": await edge.preload(order.path, order.rate, order.headers)}

    return [
        web.get("/status", _as_json(status)),
        web.get("/locate", _as_json(locate)),
        web.post("/purge", _as_json(purge)),
        web.post("/preload", _as_json(preload)),
    ]


def _as_json(action: Callable[[web.Request], Awaitable[object]]) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        try:
            return web.json_response(await action(request))
        except ValidationError as invalid:
            first = invalid.errors()[0]
            message = f"{'.'.join(map(str, first['loc'])) or 'body'}: {first['msg']}"
            return web.json_response({"error": message}, status=400)
        except (BadInput, RunFailed, Refusal) as error:
            status = 400 if isinstance(error, BadInput) else 502
            return web.json_response({"error": str(error)}, status=status)

    return handle
