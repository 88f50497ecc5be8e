"""Squid's native access log."""

import re
from collections.abc import Iterable, Iterator

from testbed.traces.batch import Batch, batched
from testbed.traces.ranges import range_within
from testbed.traces.source import Source, shown

_ENTRY = re.compile(
    r"(?<!\S)([0-9]{9,10}(?:\.[0-9]+)?)\s+-?[0-9]+\s+(\S+)\s+[A-Z_]+/([0-9]{1,3})\s+([0-9]+)\s+"
    r"(\S+)\s+(\S+)(.*)"
)
_ROLES = ("time", "client", "status", "size", "method", "object", "range")


def recognises(sample: list[str]) -> bool:
    return any(map(_ENTRY.search, sample))


def read(source: Source, lines: Iterable[str]) -> Iterator[Batch]:
    source.format = "Squid log"
    return batched(_ROLES, _entries(source, lines))


def _entries(source: Source, lines: Iterable[str]) -> Iterator[tuple[int, tuple[str, ...]]]:
    for line, text in enumerate(lines, 1):
        if entry := _ENTRY.search(text):
            # With log_mime_hdrs, the headers of the request and the reply follow.
            yield line, (*entry.groups()[:-1], range_within(entry[7]))
        elif text.strip():
            source.reject(line, f"{shown(text)} is not in Squid's native format")
