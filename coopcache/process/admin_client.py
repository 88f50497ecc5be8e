"""Calls to the admin ports of a cluster's daemons."""

import http.client
import json
import ssl
from typing import Any

from coopcache.config import Endpoint
from coopcache.errors import RunFailed
from coopcache.process.trust import Trust
from coopcache.text.output import printable


class Unreachable(RunFailed):
    """Nothing answered on the port."""


def fetch(
    trust: Trust,
    endpoint: Endpoint,
    target: str,
    body: object = None,
    timeout: float | None = 3,
    connecting: float | None = None,
) -> bytes:
    """GETs `target`, or POSTs `body` as JSON. Any status but 200 is a RunFailed."""
    host, port = endpoint.dialled.host, endpoint.port
    patience = connecting or min(timeout or 3, 3)
    connection = (
        http.client.HTTPSConnection(host, port, timeout=patience, context=trust.client_context)
        if trust.tls
        else http.client.HTTPConnection(host, port, timeout=patience)
    )
    headers = trust.headers | {"Content-Type": "application/json"}
    method, payload = ("GET", None) if body is None else ("POST", json.dumps(body))
    try:
        connection.connect()
        connection.sock.settimeout(timeout)
        connection.request(method, target, payload, headers)
        reply = connection.getresponse()
        content = reply.read()
    except (OSError, http.client.HTTPException) as error:
        cause = getattr(error, "strerror", None) or str(error)
        silent = isinstance(error, OSError) and not isinstance(error, ssl.SSLError)
        raise (Unreachable if silent else RunFailed)(printable(f"{endpoint}: {cause}")) from None
    finally:
        connection.close()
    if reply.status == 401:
        raise RunFailed(f"{endpoint} refused the secret; use the one that the cluster runs with")
    if reply.status != 200:
        raise RunFailed(printable(_complaint(content) or f"{endpoint} answered {reply.status}"))
    return content


def fetch_json(
    trust: Trust,
    endpoint: Endpoint,
    target: str,
    body: object = None,
    timeout: float | None = 3,
    connecting: float | None = None,
) -> Any:
    try:
        return json.loads(fetch(trust, endpoint, target, body, timeout, connecting))
    except ValueError:
        raise RunFailed(f"{endpoint} is not a coopcache admin port: it sent no JSON") from None


def _complaint(content: bytes) -> str:
    try:
        return str(json.loads(content)["error"])
    except (ValueError, KeyError, TypeError):
        return ""
