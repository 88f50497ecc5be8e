"""Access logs in the common or combined format: nginx's, Apache's and the edge's own."""

import math
import re
import zlib

import numpy as np

from testbed.traces.dates import read_date
from testbed.traces.source import LARGEST_SIZE, UNKNOWN, Rows, Source, shown

_ENTRY = re.compile(
    r'\[([^\[\]]{10,40})\] "([^"\\]*+(?:\\.[^"\\]*+)*+)" ([0-9]{3}) ([0-9]{1,20}|-)(?!\S)'
)
# Anchored at the end, where a viewer's own User-Agent cannot reach.
_EDGE_FIELDS = re.compile(r"site=(\S+) source=\S+ size=([0-9]{1,20}|-) seconds=[0-9.]+\s*")
_ROTATION = re.compile(r"(?:\.[0-9]+|-[0-9]{8,10})?(?:\.gz)?$")
_SCHEME_AND_HOST = re.compile(r"^https?://[^/]*")


def is_access_log(lines: list[str]) -> bool:
    return any(_ENTRY.search(line) for line in lines[:100])


def read_access_log(source: Source, text: list[str]) -> Rows:
    """Keeps the GETs that were answered with some of the object."""
    options = source.options
    file_site = _ROTATION.sub("", str(source.path) if source.has_company else source.path.name, 1)
    times, sites, objects, lengths, sizes = [], [], [], [], []
    for line, entry in enumerate(text, 1):
        match = _ENTRY.search(entry)
        if not match or math.isnan(time := read_date(match[1])[0]):
            if entry.strip():
                source.reject(line, f"{shown(entry)} is not in the common or combined log format")
            continue
        method, _, target = match[2].partition(" ")
        target = target.rpartition(" HTTP/")[0] or target
        length = size = 0 if match[4] == "-" else int(match[4])
        if reason := _why_not(method, target, match[3], length):
            source.leave_out(line, reason)
            continue
        site = file_site
        if edge := _EDGE_FIELDS.fullmatch(entry, entry.rfind(" site=") + 1):
            site, size = edge[1], UNKNOWN if edge[2] == "-" else int(edge[2])
        if max(length, size) > LARGEST_SIZE:
            source.reject(line, "the size is above 16 TiB")
            continue
        if match[3] == "206":
            source.remark(line, "a range, taken to begin at the start of its object")
        if options.sites:
            site = f"s{zlib.crc32(_client(entry[: match.start()]).encode()) % options.sites + 1}"
        times.append(time)
        sites.append(site)
        objects.append(target if target[0] == "/" else _SCHEME_AND_HOST.sub("", target))
        lengths.append(length)
        sizes.append(max(length, size))
    return Rows(np.array(times), sites, objects, np.array(lengths, float), np.array(sizes, float))


def _why_not(method: str, target: str, status: str, length: int) -> str | None:
    if method != "GET" or not target:
        return "not a GET"
    if status not in ("200", "206"):
        return f"status {status}"
    return None if length else "no bytes"


def _client(start: str) -> str:
    """The field before the two for identity; a virtual host or a syslog prefix may precede it."""
    return "".join(start.split()[-3:][:1])
