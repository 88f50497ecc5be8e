"""`coopcache sign`."""

import time
from typing import Annotated

import typer

from coopcache.config import load_cluster
from coopcache.config.sites import split_name
from coopcache.errors import BadInput
from coopcache.process.daemon import ConfigOption
from coopcache.text.output import JsonFlag, print_json
from coopcache.text.units import parse_duration
from edge_node import signing
from edge_node.http.request import Refusal
from edge_node.routes import Routes, as_sent


def sign(
    path: Annotated[
        str, typer.Argument(metavar="PATH", help="As viewers will ask for it. A URL names a site.")
    ],
    config: ConfigOption,
    lifetime: Annotated[str, typer.Option(metavar="TIME", help="Until it expires.")] = "1h",
    scope: Annotated[
        str | None, typer.Option(metavar="PREFIX", help="Make it good for all such paths.")
    ] = None,
    json: JsonFlag = False,
    in_path: Annotated[
        bool, typer.Option("--in-path", help="Put it in the path, so that segments inherit it.")
    ] = False,
) -> None:
    """Print a path with the token that an origin's signing_key asks for."""
    try:
        target = Routes(load_cluster(config).origins).resolve(as_sent(path))
    except Refusal as refusal:
        raise BadInput(f"{path}: {refusal}") from None
    if not target.secret:
        raise BadInput(f"{config}: the [[origin]] for {path} has no signing_key; add one")
    raw, key = split_name(target.raw)[1], split_name(target.key)[1]
    if scope and not (target.path if in_path else key).startswith(scope := as_sent(scope)):
        raise BadInput(f"--scope: {path} does not begin with {scope}; give a prefix of it")
    expires, secret = int(time.time() + parse_duration(lifetime)), target.secret[0]
    if not in_path:
        token = signing.token(secret, target.key, expires, scope)
        signed = f"{raw}{'&' if '?' in raw else '?'}{token}"
    elif scope:
        signed = signing.path_token(secret, target.key, expires, scope) + raw
    else:
        folder = target.path.rpartition("/")[0]
        raise BadInput(f"--in-path: say what the token opens, as in --scope {folder}/")
    if json:
        print_json({"path": signed, "expires": expires})
    else:
        print(signed)
