"""Signed, expiring URLs."""

import hmac
from urllib.parse import quote, unquote

from edge_node.http.request import Refusal

PARAMETERS = ("expires", "scope", "signature")


def _signature(secret: str, subject: str, expires: str) -> str:
    return hmac.digest(secret.encode(), f"{expires}\n{subject}".encode(), "sha256").hex()


def token(secret: str, key: str, expires: int, scope: str | None = None) -> str:
    """The query parameters that open one cache key, or every path that begins with `scope`."""
    subject = f"scope {scope}" if scope else f"key {key}"
    scoped = f"&scope={quote(scope)}" if scope else ""
    return f"expires={expires}{scoped}&signature={_signature(secret, subject, str(expires))}"


def verify(secret: str, key: str, query: str, now: float) -> None:
    given = {
        name: unquote(value) for name, _, value in (p.partition("=") for p in query.split("&"))
    }
    expires, scope = given.get("expires", ""), given.get("scope")
    if "signature" not in given:
        raise Refusal(403, "this URL must be signed")
    expected = _signature(secret, f"scope {scope}" if scope else f"key {key}", expires)
    genuine = hmac.compare_digest(given["signature"].encode(), expected.encode())
    if not genuine or not expires.isdecimal() or not key.startswith(scope or ""):
        raise Refusal(403, "the signature does not match this URL")
    if int(expires) < now:
        raise Refusal(403, "this URL has expired")
