"""Finds a table's header row, its delimiter and its columns."""

import csv
import re
from dataclasses import dataclass
from typing import NamedTuple

from testbed.traces.numbers import bytes_in
from testbed.traces.source import Source, shown
from testbed.traces.times import SECONDS_IN

_NAMES = {
    "time": ("time", "timestamp", "datetime", "date time", "ts", "time local", "time iso8601"),
    "date": ("date", "day"),
    "site": ("site", "edge", "node", "pop", "location"),
    "object": ("object", "path", "url", "uri", "request uri", "title", "video", "key"),
    "size": ("size", "bytes", "length", "object size", "body bytes sent", "bytes sent"),
}
_TIME_UNITS = {unit: unit for unit in SECONDS_IN} | {"seconds": "s", "sec": "s", "utc": ""}
_REQUIRED = ("time", "site", "object")
_DELIMITERS = ",;\t|"


class Column(NamedTuple):
    position: int
    unit: str = ""


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]
    columns: dict[str, Column]


def find_header(source: Source, lines: list[str]) -> Header:
    """The first of these lines to name the most columns. Title rows may come before it."""
    best, line, delimiter, cells = 0, 1, ",", [""]
    for number, text in enumerate(lines, 1):
        for candidate in _DELIMITERS:
            row = next(csv.reader([text[:20_000]], delimiter=candidate, skipinitialspace=True), [])
            named = sum(bool(_candidates(source, role, row)) for role in _NAMES)
            if named > best:
                best, line, delimiter, cells = named, number, candidate, row
        if best >= len(_REQUIRED):
            break
    if not best and not source.options.time_column:
        raise source.error(
            1,
            "this is neither an access log nor a table with a header row; "
            "begin the file with the line time,site,object,size",
        )
    columns = {role: found for role in _NAMES if (found := _column(source, line, role, cells))}
    if "time" not in columns and "date" in columns:
        columns["time"] = columns.pop("date")
    for role in _NAMES:
        if role not in columns and (role in _REQUIRED or _chosen(source, role)):
            cause = f"no column for the {role} among {', '.join(map(shown, cells[:20]))}"
            raise source.ambiguous(line, cause, f"{role}-column=NAME")
    return Header(line, delimiter, [cell.strip() for cell in cells], columns)


def _column(source: Source, line: int, role: str, cells: list[str]) -> Column | None:
    found = _candidates(source, role, cells)
    found = [column for column in found if _words(cells[column.position]) == role] or found
    if len(found) > 1 and role != "date":
        first, second = (shown(cells[column.position]) for column in found[:2])
        cause = f"both {first} and {second} may be the {role}"
        if first == second:
            raise source.error(line, f"{cause}; rename one")
        raise source.ambiguous(line, cause, f"{role}-column=NAME")
    return found[0] if found else None


def _candidates(source: Source, role: str, cells: list[str]) -> list[Column]:
    chosen = _chosen(source, role)
    found = []
    for position, words in enumerate(map(_words, cells)):
        name, _, last = words.rpartition(" ")
        unit = _unit(role, last) if name else None
        if words == _words(chosen) if chosen else words in _NAMES[role]:
            found.append(Column(position, unit or ""))
        elif not chosen and unit is not None and name.removesuffix(" in") in _NAMES[role]:
            found.append(Column(position, unit))
    return found


def _chosen(source: Source, role: str) -> str | None:
    return getattr(source.options, f"{role}_column", None)


def _unit(role: str, word: str) -> str | None:
    """What the last word of a heading such as "size (KiB)" or "site_id" says about the values."""
    if role == "size":
        return word if word.isalpha() and bytes_in(word) else None
    if role == "time":
        return _TIME_UNITS.get(word)
    return "" if word in ("id", "name") else None


def _words(heading: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", heading.casefold()))
