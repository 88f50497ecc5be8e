"""Header fields: which ones travel, and how their values parse (RFC 9110)."""

import calendar
import re
import time
from collections.abc import Iterable, Mapping
from email.utils import formatdate
from functools import lru_cache

from multidict import CIMultiDict

Fields = CIMultiDict[str]
"""A reply's fields. A request's are a dict by lower-case name, with repeats joined."""

_HOP_BY_HOP = frozenset(
    {
        "connection",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authentication-info",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    }
)
_DIRECTIVE = re.compile(r'([^\s,="]+)(?:=(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_DATE_FORMS = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"\w{{3}}, (?P<day>\d\d?) (?P<month>\w{{3}}) (?P<year>\d{{4}}) {_CLOCK} GMT",
        rf"\w+, (?P<day>\d\d)-(?P<month>\w{{3}})-(?P<year>\d\d) {_CLOCK} GMT",
        rf"\w{{3}} (?P<month>\w{{3}}) [ ]?(?P<day>\d\d?) {_CLOCK} (?P<year>\d{{4}})",
    )
]
_LONGEST_DELTA = 2**31
is_token = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+").fullmatch


def joined(fields: Fields, name: str) -> str:
    return ", ".join(fields.getall(name, ()))


def members(value: str) -> list[str]:
    """The members of a list of case-insensitive tokens."""
    return [member for part in value.lower().split(",") if (member := part.strip())]


def hop_by_hop(connection: str) -> frozenset[str]:
    """The names of the fields that belong to one connection."""
    return _HOP_BY_HOP.union(members(connection)) if connection else _HOP_BY_HOP


def end_to_end(fields: Iterable[tuple[str, str]], connection: str) -> list[tuple[str, str]]:
    dropped = hop_by_hop(connection)
    return [(name, value) for name, value in fields if name.lower() not in dropped]


@lru_cache(maxsize=64)
def directives(cache_control: str) -> Mapping[str, str]:
    """Cache-Control by lower-case name. The first of a repeated directive counts."""
    found: dict[str, str] = {}
    for name, quoted, token in _DIRECTIVE.findall(cache_control):
        found.setdefault(name.lower(), quoted or token)
    return found


def delta_seconds(text: str | None) -> int | None:
    if not text or not (text.isascii() and text.isdigit()):
        return None
    return min(int(text.lstrip("0")[:11] or 0), _LONGEST_DELTA)


@lru_cache(maxsize=256)
def parse_date(text: str) -> int | None:
    """Reads the three forms of HTTP date, and no others: a lax reading could prolong freshness."""
    match = next(filter(None, (form.fullmatch(text) for form in _DATE_FORMS)), None)
    if not match or match["month"].lower() not in _MONTHS:
        return None
    year, *rest = (int(match[part]) for part in ("year", "day", "hour", "minute", "second"))
    if len(match["year"]) == 2:
        year += 2000 if 2000 + year <= time.gmtime().tm_year + 50 else 1900
    month = _MONTHS.index(match["month"].lower()) + 1
    return calendar.timegm((year, month, *rest)) if year else None


def date_field(fields: Fields, name: str) -> int | None:
    return parse_date(fields.get(name, ""))


@lru_cache(maxsize=2)
def format_date(second: int) -> str:
    return formatdate(second, usegmt=True)


def serialise(fields: Iterable[tuple[str, str]]) -> bytes:
    """Values must have come through an HTTP parser, which lets no line break in."""
    lines = "".join([f"{name}: {value}\r\n" for name, value in fields])
    return lines.encode("utf-8", "surrogateescape")
