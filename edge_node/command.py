"""`coopcache edge` and `coopcache sign`."""

import time
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from coopcache.config import Cluster, EdgeConfig, build_cluster, load_cluster
from coopcache.errors import BadInput
from coopcache.process.daemon import ConfigOption, run_daemon
from coopcache.process.reload import Reloader
from coopcache.text.output import JsonFlag, print_json
from coopcache.text.units import parse_duration
from edge_node import signing
from edge_node.daemon import serve
from edge_node.http.request import Refusal
from edge_node.routes import Routes, as_sent

_LONE_NAME = "edge"


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def edge(
    config: Annotated[Path | None, _option("FILE", "The cluster file.")] = None,
    node: Annotated[str | None, _option("NAME", "Which edge of the file to run.")] = None,
    origin: Annotated[str | None, _option("URL", "Run alone, in front of this origin.")] = None,
    listen: Annotated[str | None, _option("HOST:PORT", "For viewers [127.0.0.1:8001].")] = None,
    store: Annotated[Path | None, _option("DIR", "Where chunks are kept [state/edge].")] = None,
    capacity: Annotated[str | None, _option("SIZE", "The size of the store [1GiB].")] = None,
    admin: Annotated[str | None, _option("HOST:PORT", "For metrics and purges [none].")] = None,
    chunk_size: Annotated[str | None, _option("SIZE", "The unit of storage [1MiB].")] = None,
    access_log: Annotated[Path | None, _option("FILE", "Log every request here [none].")] = None,
) -> None:
    """Run one edge: a node of a cluster file, or a lone cache given --origin."""
    alone = {
        "origin": origin,
        "listen": listen,
        "store": store,
        "capacity": capacity,
        "admin": admin,
        "chunk_size": chunk_size,
        "access_log": access_log,
    }
    given = {key: value for key, value in alone.items() if value is not None}
    if config and given:
        flag = next(iter(given)).replace("_", "-")
        raise BadInput(f"--{flag} is for a lone edge; with --config, set it in the file")
    if config and node:
        read = partial(load_cluster, config)
    elif origin and not node:
        read = partial(_lone_cluster, **given)
    else:
        raise BadInput("give --config FILE and --node NAME, or --origin URL for a lone edge")
    name = node or _LONE_NAME
    reloader = Reloader(read, name, EdgeConfig)
    run_daemon(name, reloader.cluster.settings.log_level, partial(serve, reloader, name))


def _lone_cluster(**options: Any) -> Cluster:
    tables = {
        "origin": [{"url": options.pop("origin")}],
        "cluster": {"chunk_size": options.pop("chunk_size", "1MiB")},
        "edge": [{"name": _LONE_NAME, "listen": "8001", "capacity": "1GiB", **options}],
    }
    try:
        return build_cluster(tables, Path.cwd())
    except BadInput as error:
        place, _, cause = str(error).partition(": ")
        key = place.rpartition(" ")[2]
        flag = "origin" if key == "url" else key.replace("_", "-")
        raise BadInput(f"--{flag}: {cause}" if place.startswith("[") else str(error)) from None


def sign(
    path: Annotated[str, typer.Argument(metavar="PATH", help="As viewers will ask for it.")],
    config: ConfigOption,
    lifetime: Annotated[str, typer.Option(metavar="TIME", help="Until it expires.")] = "1h",
    scope: Annotated[str | None, _option("PREFIX", "Make it good for all such paths.")] = None,
    json: JsonFlag = False,
) -> None:
    """Print a path with the token that an origin's signing_key asks for."""
    try:
        target = Routes(load_cluster(config).origins).resolve(as_sent(path))
    except Refusal as refusal:
        raise BadInput(f"{path}: {refusal}") from None
    if not target.secret:
        raise BadInput(f"{config}: the [[origin]] for {path} has no signing_key; add one")
    if scope and not target.key.startswith(scope := as_sent(scope)):
        raise BadInput(f"--scope: {path} does not begin with {scope}; give a prefix of it")
    expires = int(time.time() + parse_duration(lifetime))
    token = signing.token(target.secret[0], target.key, expires, scope)
    signed = f"{target.raw}{'&' if '?' in target.raw else '?'}{token}"
    if json:
        print_json({"path": signed, "expires": expires})
    else:
        print(signed)
