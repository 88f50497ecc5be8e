"""What servers and CDNs call the things that a trace needs."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import TypeVar

from testbed.traces.options import TraceOptions

_Place = TypeVar("_Place")

# The better name comes first: a body's bytes before those that include its header, and a target
# with its query before one without. Letter case and punctuation do not count.
FIELDS = {
    "time": "msec reqTimeSec EdgeStartTimestamp timestamp(ms) timestamp ts time time_iso8601 "
    "time_local datetime time_start start_time EdgeEndTimestamp",
    "date": "date",
    "site": "site x-edge-location EdgeColoCode EdgeColoID pop datacenter server_datacenter "
    "fastly_server edge node s-computername hostname edgeIP serverCountry server s-ip "
    "edge_location colo",
    "object": "object request_uri ClientRequestURI request.uri url url.original cs-uri cs-uri-stem "
    "reqPath ClientRequestPath uri path url.path request_path request_url object_id obj_id key",
    "request": "request request_line",
    "query": "cs-uri-query queryStr args query_string url.query",
    "host": "x-host-header cs-host ClientRequestHost reqHost request.host host http_host "
    "url.domain vhost domain server_name",
    "method": "method request_method cs-method ClientRequestMethod reqMethod request.method "
    "http_method http.request.method verb",
    "status": "status sc-status EdgeResponseStatus statusCode response_status http_status "
    "response_code http.response.status_code",
    "size": "body_bytes_sent EdgeResponseBodyBytes response_body_size resp_body_size "
    "http.response.body.bytes bytes size length sc-bytes bytes_sent EdgeResponseBytes "
    "response_size response_bytes obj_size",
    "content_length": "sc-content-len sc(Content-Length) rspContentLen sent_http_content_length "
    "resp_headers.Content-Length ResponseHeaders.content-length",
    "object_size": "object_size objSize file_size total_size",
    "range": "content_range sc(Content-Range) sent_http_content_range resp_headers.Content-Range "
    "ResponseHeaders.content-range response_content_range range cs(Range) http_range "
    "request.headers.Range RequestHeaders.range request_range range_header byte_range",
    "offset": "offset sc-range-start range_start byte_offset first_byte_position",
    "last": "sc-range-end range_end",
    "client": "client client_ip c-ip cliIP request.client_ip request.remote_ip remote_addr "
    "request.remote_addr remote_ip ip user user_id",
    "audience": "fastly_is_edge ClientRequestSource",
}
_MAKERS = {
    "CloudFront": "x-edge-location x-host-header",
    "Cloudflare": "EdgeStartTimestamp ClientRequestURI EdgeResponseStatus",
    "Akamai": "reqTimeSec reqPath",
    "Fastly": "fastly_server fastly_is_edge response_state",
    "Caddy": "request.remote_ip request.proto",
    "IIS": "s-sitename s-computername sc-win32-status sc-substatus",
    "nginx": "body_bytes_sent time_local time_iso8601 request_uri msec",
}


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def places(options: TraceOptions, named: Iterable[tuple[str, _Place]]) -> dict[str, list[_Place]]:
    """For each role, where the fields that may fill it are, the best first."""
    present: dict[str, list[_Place]] = {}
    for name, place in named:
        present.setdefault(plain(name), []).append(place)
    found = {}
    for role, names in FIELDS.items():
        wanted = [chosen] if (chosen := options.column(role)) else names.split()
        if own := [
            at for name in dict.fromkeys(map(plain, wanted)) for at in present.get(name, ())
        ]:
            found[role] = own
    return found


def lacking(options: TraceOptions, found: Iterable[str]) -> str | None:
    """The first role that is needed, or was asked for, and is not there."""
    roles = set(found)
    roles |= {"object"} if "request" in roles else set()
    roles |= {"time"} if "date" in roles else set()
    asked = [role for role in FIELDS if options.column(role) and not options.ignores(role)]
    return next((role for role in ("time", "object", *asked) if role not in roles), None)


def with_maker(kind: str, names: Iterable[str]) -> str:
    present = set(map(plain, names))
    for maker, marks in _MAKERS.items():
        if not present.isdisjoint(map(plain, marks.split())):
            return f"{kind} ({maker})"
    return kind
