"""Turns a batch of text into requests: what counts as demand, and for which object."""

import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from testbed.traces.batch import BLANK, Batch
from testbed.traces.ranges import Spans, read_spans
from testbed.traces.source import UNKNOWN, Source
from testbed.traces.times import read_times

_METHODS = {"HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH", "CONNECT", "TRACE", "PURGE"}
_METHODS |= {"PROPFIND", "PRI"}
_STATUS = re.compile(r"(?<![0-9.])[0-9]{3}(?![0-9])")
_URL = re.compile(r"https?://(?:[^/@?]*@)?([^/?]*)", re.IGNORECASE)
_DEFAULT_PORT = re.compile(r"\.?(?::(?:80|443)?)?$")
_CLIENT_PORT = re.compile(r"(?:(?<=\])|(?<=\.[0-9])|(?<=\.[0-9]{2})|(?<=\.[0-9]{3})):[0-9]+$")
_FASTLY_SERVER = re.compile(r"cache-[a-z0-9-]+-([A-Z]{3})")
_VIEWERS = ("", "-", "true", "1", "eyeball")


@dataclass(frozen=True)
class Entries:
    time: NDArray[np.float64]
    site: Sequence[str]
    host: Sequence[str]
    """Empty where it is not known."""
    path: Sequence[str]
    spans: Spans


def read_entries(source: Source, batch: Batch) -> Entries | None:
    batch, status = _views(source, _with_request_line(batch))
    if not batch.lines:
        return None
    spans = read_spans(source, batch, status)
    has_bytes = ~np.isnan(spans.length)
    if not (batch := batch.only(has_bytes.tolist())).lines:
        return None
    time = read_times(source, batch)
    has_time = ~np.isnan(time)
    if not (batch := batch.only(has_time.tolist())).lines:
        return None
    spans = Spans(*(column[has_bytes][has_time] for column in spans))
    return Entries(time[has_time], _sites(source, batch), *_objects(source, batch), spans)


def _with_request_line(batch: Batch) -> Batch:
    """Takes what is not given apart from a line such as GET /a.mp4 HTTP/1.1."""
    if "request" not in batch.columns or not batch.lines:
        return batch
    methods, _, targets = zip(*(r.partition(" ") for r in batch.columns["request"]), strict=True)
    if not any(targets) and "object" in batch.columns:
        return batch
    if all(method.startswith("/") for method in methods):
        return replace(batch, columns={"object": batch.columns["request"]} | batch.columns)
    paths = [target.rpartition(" HTTP/")[0] or target for target in targets]
    return replace(batch, columns={"method": methods, "object": paths} | batch.columns)


def _views(source: Source, batch: Batch) -> tuple[Batch, NDArray[np.int64]]:
    """Keeps the viewers' GETs that were answered with some of the object. Gives their statuses."""
    blanks = [""] * len(batch.lines)
    rows = list(
        zip(
            *(batch.columns.get(role, blanks) for role in ("method", "status", "audience")),
            map(BLANK.__contains__, batch.columns["object"]) if not batch.delimiter else blanks,
            strict=True,
        )
    )
    verdicts = {row: _verdict(*row, is_table=bool(batch.delimiter)) for row in set(rows)}
    statuses = list(map(verdicts.__getitem__, rows))
    for reason in {verdict for verdict in verdicts.values() if isinstance(verdict, str)}:
        source.leave_out(batch.lines[statuses.index(reason)], reason, statuses.count(reason))
    kept = [isinstance(status, int) for status in statuses]
    return batch.only(kept), np.array(list(compress(statuses, kept)), np.int64)


def _verdict(
    method: str, status: str, audience: str, has_no_target: object, *, is_table: bool
) -> int | str:
    """The status of a view, or why the row is none.

    A table's columns of these names may hold something else, such as HIT and MISS.
    """
    with suppress(ValueError):
        # A spreadsheet may have made 4.04E+02 of it.
        status = f"{float(status.replace(',', '.')):.0f}"
    method, code = method.upper(), _STATUS.search(status)
    if has_no_target or (method in _METHODS if is_table else method not in ("GET", "")):
        return "not a GET"
    if audience.lower() not in _VIEWERS:
        return "between the CDN's own servers"
    if not code:
        return "no status" if status in ("-", "0") and not is_table else UNKNOWN
    return int(code[0]) if code[0] in ("200", "206") else f"status {code[0]}"


def _sites(source: Source, batch: Batch) -> Sequence[str]:
    options, clients = source.options, batch.columns.get("client")
    if options.sites and options.split_by == "client":
        if clients and not BLANK.issuperset(clients):
            site_of = {client: _site_for(client, options.sites) for client in set(clients)}
            return list(map(site_of.__getitem__, clients))
        source.seen.no_clients = True
    if "site" not in batch.columns or options.ignores("site"):
        return [source.server] * len(batch.lines)
    # Fastly's servers share the cache of their POP.
    site_of = {
        name: pop[1] if (pop := _FASTLY_SERVER.fullmatch(name)) else name
        for name in set(batch.columns["site"])
    } | dict.fromkeys(() if batch.delimiter else BLANK, source.server)
    return list(map(site_of.__getitem__, batch.columns["site"]))


def _site_for(client: str, sites: int) -> str:
    address = _CLIENT_PORT.sub("", client).lower().encode(errors="replace")
    return f"s{zlib.crc32(address) % sites + 1}"


def _objects(source: Source, batch: Batch) -> tuple[Sequence[str], Sequence[str]]:
    options, paths = source.options, batch.columns["object"]
    hosts = batch.columns.get("host") or [""] * len(paths)
    # A table's names are whatever its author chose, unless they are to be taken apart.
    if not batch.delimiter or "host" in batch.columns or options.host == "drop":
        if not all(path[0] == "/" for path in paths):
            hosts, paths = zip(*map(_split, hosts, paths), strict=True)
    elif any("://" in path for path in paths):
        paths = [url[0].lower() + p[url.end() :] if (url := _URL.match(p)) else p for p in paths]
    if options.query == "drop":
        paths = [path.partition("?")[0] for path in paths]
    elif "query" in batch.columns:
        pairs = zip(paths, batch.columns["query"], strict=True)
        paths = [p if q in BLANK or "?" in p else f"{p}?{q.lstrip('?')}" for p, q in pairs]
    return [""] * len(paths) if options.host == "drop" else list(map(_host, hosts)), paths


def _split(host: str, target: str) -> tuple[str, str]:
    if url := _URL.match(target):
        host, target = url[1], target[url.end() :]
    # Akamai leaves out the slash.
    return host, target if target.startswith("/") or host in BLANK else f"/{target}"


@lru_cache(maxsize=4096)
def _host(text: str) -> str:
    return "" if text in ("-", "_") else _DEFAULT_PORT.sub("", "".join(text.lower().split()), 1)
