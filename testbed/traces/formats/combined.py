"""Access logs in the common or combined format: nginx's, Apache's and the edge's own."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache

from testbed.traces.batch import Batch, batched
from testbed.traces.ranges import range_within
from testbed.traces.source import Source, shown

QUOTED = r'[^"\\]*+(?:\\.[^"\\]*+)*+'
_ENTRY = re.compile(
    rf'\[([^\[\]]{{10,40}})\] "({QUOTED})" ([0-9]{{3}}) ([0-9]{{1,20}}|-)(?!\S)'
    rf'(?: "{QUOTED}" "{QUOTED}")?(.*)'
)
# Anchored at the end, where a viewer's own User-Agent cannot reach.
_EDGE_FIELDS = re.compile(r" site=(\S+) source=\S+ size=([0-9]{1,20}|-) seconds=[0-9.]+\s*$")
_HOST = r"(?:[\w-]+\.)+[A-Za-z][A-Za-z0-9-]*(?::[0-9]+)?"
_VIRTUAL_HOST = re.compile(rf"{_HOST}|[\w-]+:[0-9]+")
_HOST_WITHIN = re.compile(rf' (?:(?:http_|v)?host="?([\w.:-]+)|"?({_HOST})"?(?!\S))')
_LANCACHE = re.compile(r"\[([^\s\]]+)\] (\S+) / ")
_ROLES = ("time", "request", "status", "size", "client", "host", "range", "site", "object_size")


def recognises(sample: list[str]) -> bool:
    return any(_ENTRY.search(line) for line in sample)


def read(source: Source, lines: Iterable[str]) -> Iterator[Batch]:
    source.format = "common or combined log"
    return batched(_ROLES, _entries(source, lines))


def _entries(source: Source, lines: Iterable[str]) -> Iterator[tuple[int, tuple[str, ...]]]:
    for line, text in enumerate(lines, 1):
        if match := _ENTRY.search(text):
            time, request, status, sent, rest = match.groups()
            client, host, span = _before(text[: match.start()])
            site = size = ""
            if edge := rest and _EDGE_FIELDS.search(rest):
                site, size = edge.groups()
                source.format = "coopcache log"
            elif rest:
                span, host = range_within(rest), host or _host_within(rest)
            yield line, (time, request, status, sent, client, host, span, site, size)
        elif text.startswith("#"):
            source.leave_out(line, "comment")
        elif text.strip():
            source.reject(line, f"{shown(text)} is not in the common or combined log format")


@lru_cache(maxsize=16_384)
def _before(start: str) -> tuple[str, str, str]:
    """The client, the host and the range, from what precedes the time."""
    if lancache := _LANCACHE.match(start):
        # Its cache key has the service, such as steam, in the place of the host.
        return lancache[2], lancache[1], ""
    # A virtual host or a syslog prefix may come first. The edge logs its range as the user.
    before, client, identity, user = ["", "", "", "", *start.split()][-4:]
    if identity.startswith("host="):
        host = identity.removeprefix("host=")
    else:
        host = before if _VIRTUAL_HOST.fullmatch(before) else ""
    return client, host, user if user.startswith("bytes=") else ""


def _host_within(rest: str) -> str:
    found = _HOST_WITHIN.search(rest)
    return found[1] or found[2] if found else ""
