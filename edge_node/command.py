"""`coopcache edge`."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from coopcache.config import Cluster, EdgeConfig, build_cluster, load_cluster
from coopcache.config.load import expand_variables
from coopcache.config.origin import Lifetime
from coopcache.errors import BadInput
from coopcache.process.daemon import run_daemon
from coopcache.process.reload import Reloader
from edge_node.daemon import serve

_LONE_NAME = "edge"
_ORIGIN_FLAGS = {
    "url": "origin",
    "backups": "backup",
    "follow_redirects": "follow_redirects",
    "proxy": "proxy",
    "headers": "header",
    "response_headers": "response_header",
    "s3": "s3_region",
}
_AWS_KEYS = {"access_key": "${AWS_ACCESS_KEY_ID}", "secret_key": "${AWS_SECRET_ACCESS_KEY}"}
_Many = list[str] | None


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
    backup: Annotated[_Many, _option("URL", "A mirror, for when the origin is down.")] = None,
    follow_redirects: Annotated[_Many, _option("HOST:PORT", "Follow redirects to here.")] = None,
    proxy: Annotated[str | None, _option("URL", "Reach the origin through this proxy.")] = None,
    header: Annotated[_Many, _option('"NAME: VALUE"', "Send this to the origin.")] = None,
    response_header: Annotated[_Many, _option('"NAME: VALUE"', "Send this to viewers.")] = None,
    s3_region: Annotated[
        str | None, _option("REGION", "Sign with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.")
    ] = None,
    lifetime: Annotated[_Many, _option("PATTERN=TIME", "For replies that state none.")] = None,
    override: Annotated[_Many, _option("PATTERN=TIME", "A lifetime, whatever is stated.")] = None,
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
        "backup": backup,
        "follow_redirects": follow_redirects,
        "proxy": proxy,
        "header": header,
        "response_header": response_header,
        "s3_region": s3_region,
        "lifetime": lifetime,
        "override": override,
    }
    given = {key: value for key, value in alone.items() if value is not None}
    if config and given:
        flag = _flag(next(iter(given)))
        raise BadInput(f"{flag} is for a lone edge; with --config, set it in the file")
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
    origin = {key: options.pop(flag) for key, flag in _ORIGIN_FLAGS.items() if flag in options}
    flagged = ((flag, text) for flag in ("override", "lifetime") for text in options.pop(flag, ()))
    origin["lifetimes"] = [_lifetime(flag, text) for flag, text in flagged]
    tables = {
        "cluster": {"chunk_size": options.pop("chunk_size", "1MiB")},
        "edge": [{"name": _LONE_NAME, "listen": "8001", "capacity": "1GiB", **options}],
    }
    for key in origin.keys() & {"headers", "response_headers"}:
        if not all(":" in line for line in origin[key]):
            raise BadInput(f'{_flag(_ORIGIN_FLAGS[key])}: write "NAME: VALUE"')
        pairs = (line.partition(":") for line in origin[key])
        origin[key] = {name.strip(): value.strip() for name, _, value in pairs}
    if "s3" in origin:
        origin["s3"] = {"region": origin["s3"], **_AWS_KEYS}
        if os.environ.get("AWS_SESSION_TOKEN"):
            origin["s3"]["session_token"] = "${AWS_SESSION_TOKEN}"
    try:
        return build_cluster(tables | {"origin": [expand_variables(origin)]}, Path.cwd())
    except BadInput as error:
        place, _, cause = str(error).partition(": ")
        key = place.removeprefix("[[origin]] number 1, ").rpartition(" ")[2].partition(".")[0]
        flag = _flag(_ORIGIN_FLAGS.get(key, key))
        raise BadInput(f"{flag}: {cause}" if key and place[0] == "[" else str(error)) from None


def _lifetime(flag: str, text: str) -> Lifetime:
    pattern, _, ttl = text.rpartition("=")
    rule = {"pattern": pattern.strip(), "ttl": ttl.strip(), "override": flag == "override"}
    with suppress(ValueError):
        if rule["pattern"]:
            return Lifetime.model_validate(rule)
    raise BadInput(f'{_flag(flag)}: {text!r} is not PATTERN=TIME; write "*.mp4=1h"')


def _flag(parameter: str) -> str:
    return "--" + parameter.replace("_", "-")
