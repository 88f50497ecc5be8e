"""Whether a shared cache may store a reply, and for how long it may use it (RFC 9111, 5861)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from http import HTTPStatus
from typing import NamedTuple

from edge_node.http.fields import Fields, date_field, delta_seconds, directives, joined, members
from edge_node.outcomes import NotStored

_HEURISTIC_STATUSES = frozenset({200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501})
# These answer one request's conditions, range or credentials, not the URL.
_NEVER_STORED = frozenset({304, 401, 407, 411, 412, 413, 416, 417, 428, 429, 431, 511})
_UNDERSTOOD = frozenset(HTTPStatus)
_MANIFEST_SUFFIXES = (".m3u8", ".m3u", ".mpd")
_MANIFEST_TYPES = ("mpegurl", "dash+xml")
_MEDIA_SUFFIXES = (".mp4", ".m4s", ".m4v", ".m4a", ".ts", ".aac", ".webm", ".cmfv", ".cmfa")
# Half of the shortest segment in common use, so that a live playlist keeps advancing.
_MANIFEST_LIFETIME = 0.5
_MEDIA_LIFETIME = 10.0
_LONGEST_HEURISTIC = 86400.0


class Freshness(NamedTuple):
    lifetime: float = 0
    while_revalidating: float = 0
    """How long past its lifetime the reply may be served while a revalidation runs."""
    on_error: float = 0
    """How long past its lifetime it may be served when the origin fails."""
    shareable: bool = False
    """The origin allows it to answer requests that carry Authorization."""
    manifest: bool = False


@dataclass(frozen=True, slots=True)
class Wishes:
    """A request's Cache-Control."""

    max_age: float = math.inf
    min_fresh: float = 0
    max_stale: float = 0
    no_store: bool = False
    only_if_cached: bool = False

    @classmethod
    @lru_cache(maxsize=16)
    def parse(cls, cache_control: str) -> "Wishes":
        found = directives(cache_control)
        max_age = -1 if "no-cache" in found else delta_seconds(found.get("max-age"))
        any_staleness = found.get("max-stale") == ""
        return cls(
            math.inf if max_age is None else max_age,
            delta_seconds(found.get("min-fresh")) or 0,
            math.inf if any_staleness else delta_seconds(found.get("max-stale")) or 0,
            "no-store" in found,
            "only-if-cached" in found,
        )

    def allow(self, freshness: Freshness, age: float, grace: float = 0) -> bool:
        # An origin that forbids stale replies on errors forbids them on request too.
        grace = max(grace, min(self.max_stale, freshness.on_error))
        return age <= self.max_age and age + self.min_fresh < freshness.lifetime + grace


def initial_age(fields: Fields, requested_at: float, received_at: float) -> float:
    stated = delta_seconds(fields.get("age", "").partition(",")[0].strip()) or 0
    date = date_field(fields, "date")
    # Date is rounded down to the second, which must not use up a lifetime of one second.
    apparent = received_at - date - 1 if date is not None else 0
    return max(apparent, stated + received_at - requested_at)


def assess(
    status: int, fields: Fields, path: str, default: float | None, sized: bool = True
) -> Freshness:
    """`default` is the operator's lifetime for this path, for when the origin states none.

    Media that is not `sized` may be an endless stream.
    """
    control = directives(joined(fields, "cache-control"))
    kind = fields.get("content-type", "").lower()
    manifest = path.endswith(_MANIFEST_SUFFIXES) or any(name in kind for name in _MANIFEST_TYPES)
    lifetime = _stated_lifetime(control, fields)
    if "no-cache" in control:
        lifetime = 0
    elif lifetime is None and status in (200, 206) and default is not None:
        lifetime = default
    elif lifetime is None and manifest:
        lifetime = _MANIFEST_LIFETIME if status in (200, 206) else 0
    elif lifetime is None:
        media = kind.startswith(("video/", "audio/")) or path.endswith(_MEDIA_SUFFIXES)
        lifetime = _heuristic_lifetime(status, control, fields, media and sized)
    shareable = not control.keys().isdisjoint(("public", "s-maxage", "must-revalidate"))
    if control.keys() & {"no-cache", "must-revalidate", "proxy-revalidate"}:
        return Freshness(lifetime, 0, 0, shareable, manifest)
    on_error: float | None = delta_seconds(control.get("stale-if-error"))
    if on_error is None:
        on_error = 0 if "s-maxage" in control else math.inf
    while_revalidating = delta_seconds(control.get("stale-while-revalidate")) or 0
    return Freshness(lifetime, while_revalidating, on_error, shareable, manifest)


def why_not_stored(
    request: Mapping[str, str], status: int, fields: Fields, freshness: Freshness
) -> NotStored | None:
    control = directives(joined(fields, "cache-control"))
    if "no-store" in control:
        return NotStored.NO_STORE
    if "private" in control:
        return NotStored.PRIVATE
    if "set-cookie" in fields or "set-cookie2" in fields:
        return NotStored.SET_COOKIE
    if "authorization" in request and not freshness.shareable:
        return NotStored.AUTHORIZATION
    if "*" in members(joined(fields, "vary")):
        return NotStored.VARY
    stated = "public" in control or _stated_lifetime(control, fields) is not None
    unknown = "must-understand" in control and status not in _UNDERSTOOD
    if status in _NEVER_STORED or unknown or not (stated or status in _HEURISTIC_STATUSES):
        return NotStored.STATUS
    revalidatable = "etag" in fields or "last-modified" in fields
    if not (freshness.lifetime or freshness.while_revalidating or revalidatable):
        return NotStored.NO_LIFETIME
    return None


def _stated_lifetime(control: Mapping[str, str], fields: Fields) -> float | None:
    for name in ("s-maxage", "max-age"):
        if name in control:
            return delta_seconds(control[name]) or 0
    if "expires" not in fields:
        return None
    expires, date = date_field(fields, "expires"), date_field(fields, "date")
    return 0 if expires is None or date is None else max(0, expires - date)


def _heuristic_lifetime(
    status: int, control: Mapping[str, str], fields: Fields, media: bool
) -> float:
    if status not in _HEURISTIC_STATUSES and "public" not in control:
        return 0
    modified, date = date_field(fields, "last-modified"), date_field(fields, "date")
    unchanged_for = 0 if modified is None or date is None else date - modified
    least = _MEDIA_LIFETIME if media and status in (200, 206) else 0
    return min(max(unchanged_for / 10, least), _LONGEST_HEURISTIC)
