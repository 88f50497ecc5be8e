"""The next object that a player says it will ask for: CMCD's `nor` and `nrr` (CTA-5004)."""

import re
from collections.abc import Mapping
from urllib.parse import unquote

_PARAMETER = re.compile(r"[?&]CMCD=([^&]*)")
_PAIR = re.compile(r'([\w-]+)=(\(?"(?:[^"\\]|\\.)*"(?:;r="[^"]*")?)')
# Version 2 makes it a list, whose members may each have a range.
_FIRST = re.compile(r'\(?"([^"]*)"(?:;r="([^"]*)")?')
_RANGE = re.compile(r"([0-9]{1,18})-([0-9]{1,18})")
_LONGEST = 2048


def hinted(target: str, headers: Mapping[str, str]) -> tuple[str, range | None] | None:
    """A URL relative to the request's, and its bytes if not all are wanted."""
    text = headers.get("cmcd-request", "")
    if (
        not text
        and ("nor" in target or "nrr" in target)
        and (parameter := _PARAMETER.search(target))
    ):
        text = unquote(parameter[1])
    if len(text) > _LONGEST or not ("nor=" in text or "nrr=" in text):
        return None
    values = dict(_PAIR.findall(text))
    first = _FIRST.match(values.get("nor", '""'))
    if first is None:
        return None
    # Version 1 percent-encodes the URL, on top of the query's own encoding.
    url = first[1] if values.get("nor", "").startswith("(") else unquote(first[1])
    if not (bounds := first[2] or values.get("nrr", "").strip('"')):
        return (url, None) if url else None
    span = _RANGE.fullmatch(bounds)
    return (url, range(int(span[1]), int(span[2]) + 1)) if span else None
