"""Signed, expiring URLs, whose token is in the query or is the first segment of the path."""

import hmac
import re
from collections.abc import Sequence
from urllib.parse import quote, unquote

from coopcache.config.sites import join_name, split_name
from edge_node.http.request import Refusal

PARAMETERS = ("expires", "scope", "signature")
PATH_TOKEN = re.compile(r"/token~[0-9]+~[^/?#]*")
"""/token~EXPIRES~LENGTH~SIGNATURE. The scope is that many characters of the path that follows."""
_SECRET_PARTS = re.compile(rf"(?<=[?&]signature=)[^&]*|{PATH_TOKEN.pattern}")


def token(secret: str, key: str, expires: int, scope: str | None = None) -> str:
    """The query parameters that open one cache key, or every path that begins with `scope`."""
    scoped = f"&scope={quote(scope)}" if scope else ""
    return f"expires={expires}{scoped}&signature={_signature(secret, key, scope, str(expires))}"


def path_token(secret: str, key: str, expires: int, scope: str) -> str:
    """What goes before a path. A player's relative URLs inherit it."""
    return f"/token~{expires}~{len(scope)}~{_signature(secret, key, scope, str(expires))}"


def as_query(segment: str, path: str) -> str:
    """The parameters that a path token stands for."""
    expires, length, signature = (*segment.split("~", 3)[1:], "", "")[:3]
    scope = path[: int(length)] if re.fullmatch("[0-9]{1,6}", length) else ""
    return f"expires={expires}&scope={quote(scope)}&signature={quote(signature)}"


def verify(secrets: Sequence[str], key: str, query: str, now: float) -> None:
    given = {
        name: unquote(value) for name, _, value in (p.partition("=") for p in query.split("&"))
    }
    expires, scope = given.get("expires", ""), given.get("scope")
    if "signature" not in given:
        raise Refusal(403, "this URL must be signed")
    offered = given["signature"].encode()
    genuine = any(
        hmac.compare_digest(offered, _signature(secret, key, scope, expires).encode())
        for secret in secrets
    )
    if not genuine or not expires.isdecimal() or not split_name(key)[1].startswith(scope or ""):
        raise Refusal(403, "the signature does not match this URL")
    if int(expires) < now:
        raise Refusal(403, "this URL has expired")


def redacted(url: str) -> str:
    """For logs. A path token goes altogether, so that a log names each object in one way."""
    return _SECRET_PARTS.sub(lambda found: "" if PATH_TOKEN.match(found[0]) else "-", url)


def _signature(secret: str, key: str, scope: str | None, expires: str) -> str:
    # With the key's site in it, a token opens nothing on another site that has the same secret.
    subject = f"scope {join_name(split_name(key)[0], scope)}" if scope else f"key {key}"
    return hmac.digest(secret.encode(), f"{expires}\n{subject}".encode(), "sha256").hex()
