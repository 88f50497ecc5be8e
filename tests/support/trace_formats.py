"""Writes the same views in each format that traces come in, as its makers document it."""

import json
import struct
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

START = 1_706_659_200


class View(NamedTuple):
    second: int
    site: str = "north"
    path: str = "/1"
    length: int = 1000
    offset: int | None = None
    """Of a range."""
    size: int = 0
    host: str = "video.example.org"
    client: str = "192.0.2.1"
    method: str = "GET"
    code: int = 0

    @property
    def status(self):
        return self.code or (200 if self.offset is None else 206)

    @property
    def whole(self):
        return self.size or self.length

    @property
    def span(self):
        return "" if self.offset is None else f"{self.offset}-{self.offset + self.length - 1}"

    @property
    def range(self):
        return self.span and f"bytes={self.span}"

    @property
    def content_range(self):
        return self.span and f"bytes {self.span}/{self.whole}"

    @property
    def epoch(self):
        return START + self.second

    def date(self, form, hours=0):
        zone = timezone(timedelta(hours=hours))
        return datetime.fromtimestamp(self.epoch, UTC).astimezone(zone).strftime(form)


def _combined(v):
    when = v.date("%d/%b/%Y:%H:%M:%S %z", 1)
    return f'[{when}] "{v.method} {v.path} HTTP/1.1" {v.status} {v.length} "-" "A player/1.0"'


def _cloudfront(v):
    first, last = v.span.split("-") if v.span else "--"
    cells = [v.date("%Y-%m-%d\t%H:%M:%S"), v.site, v.length + 412, v.client, v.method]
    cells += ["d1.cloudfront.net", v.path, v.status, "A%20player", "-", v.host, v.length]
    return "\t".join(map(str, [*cells, first, last]))


def _caddy(v):
    request = {"remote_ip": v.client, "method": v.method, "host": v.host, "uri": v.path}
    return {
        "level": "info",
        "ts": v.epoch + 0.0,
        "msg": "handled request",
        "request": request | {"headers": {"Range": [v.range]} if v.span else {}},
        "size": v.length,
        "status": v.status,
        "resp_headers": {"Server": ["Caddy"]}
        | ({"Content-Range": [v.content_range]} if v.span else {}),
    }


def _lines(line, header=""):
    def write(views):
        rows = (row if isinstance(row := line(v), str) else json.dumps(row) for v in views)
        return (header + "".join(f"{row}\n" for row in rows)).encode()

    return write


FORMATS = {
    "csv": _lines(
        lambda v: (
            f"{v.epoch},{v.site},{v.host},{v.path},{v.method},{v.status},{v.offset or 0},"
            f"{v.length},{v.whole}"
        ),
        "time,site,host,url,method,status,offset,length,size\n",
    ),
    "combined": _lines(lambda v: f"{v.client} - - {_combined(v)}"),
    "combined with host and range": _lines(
        lambda v: f'{v.host}:443 {v.client} - - {_combined(v)} "{v.range or "-"}"'
    ),
    "lancache": _lines(
        lambda v: f'[{v.host}] {v.client} / - - - {_combined(v)} "HIT" "cdn" "{v.range or "-"}"'
    ),
    "edge": _lines(
        lambda v: (
            f"{v.client} host={v.host} {v.range or '-'} {_combined(v)} "
            f"site={v.site} source=origin size={v.whole} seconds=0.010"
        )
    ),
    "cloudfront": _lines(
        _cloudfront,
        "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) "
        "cs-uri-stem sc-status cs(User-Agent) cs-uri-query x-host-header sc-content-len "
        "sc-range-start sc-range-end\n",
    ),
    "iis": _lines(
        lambda v: (
            f"{v.date('%Y-%m-%d %H:%M:%S')} W3SVC1 {v.site} {v.method} {v.path} - {v.client} "
            f"A+player {v.host} {v.status} 0 {v.length} {v.range or '-'}"
        ),
        "#Software: Microsoft Internet Information Services 10.0\n#Date: 2024-01-31 00:00:00\n"
        "#Fields: date time s-sitename s-computername cs-method cs-uri-stem cs-uri-query c-ip "
        "cs(User-Agent) cs-host sc-status sc-substatus sc-bytes cs(Range)\n",
    ),
    "nginx json": _lines(
        lambda v: {
            "time_iso8601": v.date("%Y-%m-%dT%H:%M:%S-05:00", -5),
            "remote_addr": v.client,
            "request": f"{v.method} {v.path} HTTP/2.0",
            "status": str(v.status),
            "body_bytes_sent": str(v.length),
            "request_time": "0.003",
            "host": v.host,
            "http_range": v.range,
        }
    ),
    "caddy": _lines(_caddy),
    "cloudflare": _lines(
        lambda v: {
            "ClientIP": v.client,
            "ClientRequestHost": v.host,
            "ClientRequestMethod": v.method,
            "ClientRequestURI": v.path,
            "EdgeColoCode": v.site,
            "EdgeEndTimestamp": (v.epoch + 7) * 10**9,
            "EdgeResponseBodyBytes": v.length,
            "EdgeResponseBytes": v.length + 600,
            "EdgeResponseStatus": v.status,
            "EdgeStartTimestamp": v.epoch * 10**9,
            "RequestHeaders": {"range": v.range} if v.span else {},
        }
    ),
    "fastly": _lines(
        lambda v: {
            "timestamp": v.date("%Y-%m-%dT%H:%M:%S%z"),
            "client_ip": v.client,
            "host": v.host,
            "url": v.path,
            "request_method": v.method,
            "response_status": v.status,
            "response_body_size": v.length,
            "fastly_server": f"cache-x{v.second % 3}-{v.site[:3].upper()}",
            "fastly_is_edge": True,
        }
    ),
    "akamai": _lines(
        lambda v: {
            "reqTimeSec": f"{v.epoch}.000",
            "bytes": str(v.length),
            "cliIP": v.client,
            "statusCode": str(v.status),
            "reqHost": v.host,
            "reqMethod": v.method,
            "reqPath": v.path[1:],
            "rspContentLen": str(v.length),
            "objSize": str(v.whole),
            "queryStr": "-",
            "range": v.span or "-",
            "edgeIP": v.site,
        }
    ),
    "squid": _lines(
        lambda v: (
            f"{v.epoch}.000     12 {v.client} TCP_MISS/{v.status} {v.length} {v.method} "
            f"http://{v.host}{v.path} - HIER_DIRECT/198.51.100.7 video/mp4"
        )
    ),
    "s3": _lines(
        lambda v: (
            f"0123abcd {v.host} {v.date('[%d/%b/%Y:%H:%M:%S %z]')} {v.client} - 7F3A "
            f'REST.{v.method}.OBJECT {v.path[1:]} "{v.method} /{v.host}{v.path} HTTP/1.1" '
            f'{v.status} - {v.length} {v.whole} 20 10 "-" "A player" -'
        )
    ),
    "webcachesim": _lines(lambda v: f"{v.second} {v.path[1:]} {v.length}"),
    "lrb": _lines(lambda v: f"{v.second} {v.path[1:]} {v.length} 2 17"),
    "oracleGeneral": lambda views: b"".join(
        struct.pack("<IQIq", v.epoch, int(v.path[1:]), v.length, -1) for v in views
    ),
}
RESEARCH = ("webcachesim", "lrb", "oracleGeneral")
WEB = [name for name in FORMATS if name not in RESEARCH]
WITH_RANGES = [name for name in WEB if name not in ("combined", "fastly", "squid", "s3")]


def write(path, form, views):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(FORMATS[form](views))
    return path
