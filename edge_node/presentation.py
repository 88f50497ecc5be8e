"""What the edge changes in a reply for its viewer. Stored copies and other edges see none of it."""

import time
from collections.abc import Mapping
from urllib.parse import urlsplit

from coopcache.config import OriginConfig
from coopcache.config.sites import Sites
from coopcache.origins.calls import READS
from coopcache.playlists import BadPlaylist, resolve
from edge_node.http.fields import format_date
from edge_node.routes import Target

Pairs = list[tuple[str, str]]
_ALLOW_ORIGIN = "access-control-allow-origin"


def with_response_headers(origin: OriginConfig, fields: Pairs) -> Pairs:
    """Each replaces the origin's field of that name, and an empty one removes it."""
    if not origin.response_headers:
        return fields
    given = [(name, value.get_secret_value()) for name, value in origin.response_headers.items()]
    replaced = {name.lower() for name, _ in given}
    kept = [pair for pair in fields if pair[0].lower() not in replaced]
    return kept + [pair for pair in given if pair[1]]


def presented(sites: Sites, target: Target, status: int, fields: Pairs) -> Pairs:
    if status == 201 or 300 <= status < 400:
        fields = [
            (name, _back_to_the_edge(sites, target, value) if name.lower() == "location" else value)
            for name, value in fields
        ]
    return with_response_headers(target.origin, fields)


def readable_by_scripts(request: Mapping[str, str], target: Target | None) -> Pairs:
    """For what the edge says itself. Without these, a browser shows a CORS error in its place.

    It holds nothing of the origin's, so any page may read it unless the operator says which.
    """
    if "origin" not in request or (target and _sets_cors(target.origin)):
        return []
    return [
        ("Access-Control-Allow-Origin", request["origin"]),
        ("Access-Control-Allow-Credentials", "true"),
        ("Vary", "Origin"),
    ]


def preflight(method: str, request: Mapping[str, str], target: Target) -> Pairs | None:
    """The edge's own answer, where the origin's would be wrong or never be asked for.

    It lets a page send a read, and no more: the read's own token and reply decide the rest.
    """
    is_for_a_read = method == "OPTIONS" and request.get("access-control-request-method") in READS
    if not (is_for_a_read and "origin" in request):
        return None
    if not (target.secret or _sets_cors(target.origin)):
        return None
    fields = [
        ("Date", format_date(int(time.time()))),
        ("Access-Control-Allow-Methods", "GET, HEAD"),
        ("Access-Control-Max-Age", "3600"),
    ]
    if wanted := request.get("access-control-request-headers"):
        fields.append(("Access-Control-Allow-Headers", wanted))
    return fields + readable_by_scripts(request, target)


def _sets_cors(origin: OriginConfig) -> bool:
    return _ALLOW_ORIGIN in map(str.lower, origin.response_headers)


def _back_to_the_edge(sites: Sites, target: Target, location: str) -> str:
    """A path, since only the viewer knows by what scheme and name it reached us."""
    reference, mark, fragment = location.partition("#")
    try:
        url = resolve(target.url, reference)
    except BadPlaylist:
        return location
    # An origin that wants another scheme would redirect the edge's request for ever.
    same_scheme = any(base.startswith(f"{urlsplit(url).scheme}:") for base in target.origin.servers)
    mapped = sites.through_edge(target.host, url, first=target.origin) if same_scheme else None
    if mapped is None:
        return location
    mapped = target.path_token + mapped.replace("\\", "%5C")
    if resolve(target.path_token + target.path, reference) == mapped:
        return location
    # Two slashes would begin the name of another host.
    return ("/." if mapped.startswith("//") else "") + mapped + mark + fragment
