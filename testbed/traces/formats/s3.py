"""Amazon S3's server access logs."""

import re
from collections.abc import Iterable, Iterator
from urllib.parse import unquote

from testbed.traces.batch import Batch, batched
from testbed.traces.source import Source, shown

_ENTRY = re.compile(
    r"\S+ (?P<bucket>\S+) \[(?P<time>[^]]+)\] (?P<client>\S+) \S+ \S+ "
    r'(?P<operation>[A-Z0-9]+\.[\w.]+) (?P<key>\S+) (?:"(?P<request>.*?)"|-) '
    r"(?P<status>[0-9]{3}|-) \S+ (?P<sent>[0-9]+|-) (?P<size>[0-9]+|-)(?!\S)"
)
_DOWNLOADS = ("REST.GET.OBJECT", "WEBSITE.GET.OBJECT")
_ROLES = ("time", "client", "host", "object", "query", "status", "size", "object_size")


def recognises(sample: list[str]) -> bool:
    return any(map(_ENTRY.match, sample))


def read(source: Source, lines: Iterable[str]) -> Iterator[Batch]:
    source.format = "S3 access log"
    return batched(_ROLES, _entries(source, lines))


def _entries(source: Source, lines: Iterable[str]) -> Iterator[tuple[int, tuple[str, ...]]]:
    for line, text in enumerate(lines, 1):
        if not (entry := _ENTRY.match(text)):
            if text.strip():
                source.reject(line, f"{shown(text)} is not in the format of S3's access log")
        elif entry["operation"] not in _DOWNLOADS:
            is_get = ".GET." in entry["operation"]
            source.leave_out(line, "not for an object" if is_get else "not a GET")
        else:
            # The key, since the target may or may not begin with the bucket. It is quoted twice.
            path = "/" + unquote(entry["key"]).removeprefix("/")
            query = (entry["request"] or "").partition("?")[2].partition(" ")[0]
            where = (*entry.group("time", "client", "bucket"), path, query)
            yield line, (*where, *entry.group("status", "sent", "size"))
