"""JSON on the request path, where the standard library takes several times as long.

Only the standard library has escapes for header bytes that are not UTF-8, so it is the fallback.
"""

import json
from typing import Any

from pydantic_core import from_json, to_json


def encode(value: object) -> bytes:
    try:
        return to_json(value)
    except ValueError:
        return json.dumps(value, separators=(",", ":")).encode()


def decode(text: str | bytes) -> Any:
    """Raises ValueError."""
    try:
        return from_json(text, cache_strings="keys")
    except (ValueError, TypeError):
        return json.loads(text)
