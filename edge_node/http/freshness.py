"""Whether a shared cache may store a reply, and for how long (RFC 9111, 5861, 9213)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from http import HTTPStatus
from typing import NamedTuple

from coopcache.config.origin import Lifetime
from edge_node.http.fields import Fields, date_field, delta_seconds, directives, joined, members
from edge_node.outcomes import NotStored

_HEURISTIC_STATUSES = frozenset({200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501})
# These answer one request's conditions, range or credentials, not the URL.
_NEVER_STORED = frozenset({304, 401, 407, 411, 412, 413, 416, 417, 428, 429, 431, 511})
_UNDERSTOOD = frozenset(HTTPStatus)
_IN_SECONDS = ("max-age", "s-maxage", "stale-if-error", "stale-while-revalidate")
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
    overridden: bool = False
    """The lifetime is the operator's, whatever the origin says."""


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


def is_manifest(path: str, fields: Fields) -> bool:
    kind = fields.get("content-type", "").lower()
    return path.endswith(_MANIFEST_SUFFIXES) or any(name in kind for name in _MANIFEST_TYPES)


def assess(status: int, fields: Fields, path: str, rule: Lifetime | None) -> Freshness:
    """`rule` is the operator's for this path."""
    control, lifetime = _orders(status, fields)
    kind = fields.get("content-type", "").lower()
    manifest = is_manifest(path, fields)
    rule = rule if status in (200, 206) else None
    shareable = not control.keys().isdisjoint(("public", "s-maxage", "must-revalidate"))
    if "no-cache" in control or "no-store" in control:
        lifetime = 0
    if rule and rule.override:
        # An origin that wants to see every request may be checking each one's Authorization.
        shareable = shareable and bool(lifetime or (lifetime is None and "public" in control))
        return Freshness(rule.ttl, 0, math.inf, shareable, manifest, overridden=True)
    if lifetime is None and rule:
        lifetime = rule.ttl
    elif lifetime is None and manifest:
        lifetime = _MANIFEST_LIFETIME if status in (200, 206) else 0
    elif lifetime is None:
        media = kind.startswith(("video/", "audio/")) or path.endswith(_MEDIA_SUFFIXES)
        lifetime = _heuristic_lifetime(status, control, fields, media)
    if control.keys() & {"no-cache", "no-store", "must-revalidate", "proxy-revalidate"}:
        return Freshness(lifetime, 0, 0, shareable, manifest)
    on_error: float | None = delta_seconds(control.get("stale-if-error"))
    if on_error is None:
        on_error = 0 if "s-maxage" in control else math.inf
    while_revalidating = delta_seconds(control.get("stale-while-revalidate")) or 0
    return Freshness(lifetime, while_revalidating, on_error, shareable, manifest)


def why_not_stored(
    request: Mapping[str, str], status: int, fields: Fields, freshness: Freshness
) -> NotStored | None:
    control, lifetime = _orders(status, fields)
    if "no-store" in control and not freshness.overridden:
        return NotStored.NO_STORE
    # Only the origin's own lifetime for edges, not the operator's, outweighs a plain `private`.
    on_our_word = freshness.overridden and (not lifetime or "no-store" in control)
    plain = directives(joined(fields, "cache-control")) if on_our_word else control
    if "private" in control or "private" in plain:
        return NotStored.PRIVATE
    if "set-cookie" in fields or "set-cookie2" in fields:
        return NotStored.SET_COOKIE
    if "authorization" in request and not freshness.shareable:
        return NotStored.AUTHORIZATION
    if "*" in members(joined(fields, "vary")):
        return NotStored.VARY
    stated = "public" in control or lifetime is not None
    unknown = "must-understand" in control and status not in _UNDERSTOOD
    if status in _NEVER_STORED or unknown or not (stated or status in _HEURISTIC_STATUSES):
        return NotStored.STATUS
    revalidatable = "etag" in fields or "last-modified" in fields
    if not (freshness.lifetime or freshness.while_revalidating or revalidatable):
        return NotStored.NO_LIFETIME
    return None


def _orders(status: int, fields: Fields) -> tuple[Mapping[str, str], float | None]:
    """The directives that bind an edge, and the lifetime that the origin states."""
    targeted = "cdn-cache-control" in fields and _targeted(joined(fields, "cdn-cache-control"))
    control = targeted or directives(joined(fields, "cache-control"))
    if "must-understand" in control and status in _UNDERSTOOD:
        # The no-store beside it is for caches that do not (section 5.2.2.3).
        control = {name: value for name, value in control.items() if name != "no-store"}
    for name in ("s-maxage", "max-age"):
        if name in control:
            return control, delta_seconds(control[name]) or 0
    if targeted or "expires" not in fields:
        return control, None
    expires, date = date_field(fields, "expires"), date_field(fields, "date")
    return control, 0 if expires is None or date is None else max(0, expires - date)


@lru_cache(maxsize=64)
def _targeted(value: str) -> Mapping[str, str]:
    """CDN-Cache-Control in the form of `directives`. Nothing, if it is to be ignored."""
    import http_sf  # Few origins send the field, and every edge would pay for the import.

    try:
        parsed = http_sf.parse(value.encode("utf-8", "surrogateescape"), tltype="dictionary")
    except ValueError:
        return {}
    assert isinstance(parsed, dict)
    found = {}
    for name, member in parsed.items():
        item = member[0] if isinstance(member, tuple) else member
        if type(item) is int if name in _IN_SECONDS else item is not False:
            found[name] = str(item)
    return found


def _heuristic_lifetime(
    status: int, control: Mapping[str, str], fields: Fields, media: bool
) -> float:
    if status not in _HEURISTIC_STATUSES and "public" not in control:
        return 0
    modified, date = date_field(fields, "last-modified"), date_field(fields, "date")
    unchanged_for = 0 if modified is None or date is None else date - modified
    least = _MEDIA_LIFETIME if media and status in (200, 206) else 0
    return min(max(unchanged_for / 10, least), _LONGEST_HEURISTIC)
