"""Finds a table's header row, its delimiter and its columns."""

import csv
import re
from dataclasses import dataclass
from typing import NamedTuple

from testbed.traces import fields
from testbed.traces.numbers import bytes_in
from testbed.traces.source import Source, Unrecognised, shown
from testbed.traces.times import SECONDS_IN

# What people call a column. Two of these for one role are a question for the user.
_NAMES = {
    "time": ("time", "timestamp", "datetime", "date time", "ts", "time local", "time iso8601"),
    "date": ("date", "day"),
    "site": ("site", "edge", "node", "pop", "location"),
    "object": ("object", "path", "url", "uri", "request uri", "title", "video", "key"),
    "size": ("size", "bytes", "length", "object size", "body bytes sent", "bytes sent"),
}
_TIME_UNITS = {unit: unit for unit in SECONDS_IN} | {"seconds": "s", "sec": "s", "utc": ""}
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


def find_header(source: Source, lines: list[str]) -> Header | None:
    """The first of these lines to name the columns that are needed. Titles may come before it."""
    best, line, delimiter, cells = (False, 0), 1, ",", [""]
    for number, text in enumerate(lines, 1):
        for candidate in _DELIMITERS:
            row = next(csv.reader([text[:20_000]], delimiter=candidate, skipinitialspace=True), [])
            named = {*_known(source, row), *(r for r in _NAMES if _candidates(source, r, row))}
            if (score := (not fields.lacking(source.options, named), len(named))) > best:
                best, line, delimiter, cells = score, number, candidate, row
        if best[0] and best[1] > 2:
            break
    if not best[1] and not source.options.time_column:
        return None
    columns = _columns(source, line, cells)
    if role := fields.lacking(source.options, columns):
        cause = f"no column for the {role} among {', '.join(map(shown, cells[:20]))}"
        raise source.ambiguous(line, cause, f"{role}-column=NAME", kind=Unrecognised)
    return Header(line, delimiter, [cell.strip() for cell in cells], columns)


def _known(source: Source, cells: list[str]) -> dict[str, int]:
    """The columns that have a server's or a CDN's name for their role."""
    found = fields.places(source.options, ((cell, at) for at, cell in enumerate(cells)))
    return {role: places[0] for role, places in found.items()}


def _columns(source: Source, line: int, cells: list[str]) -> dict[str, Column]:
    known = _known(source, cells)
    columns = {}
    for role in _NAMES:
        found = _candidates(source, role, cells)
        if role == "size" and len(found) > 1:
            # Beside the bytes that were read, `object size` is the object's. So is `size`, in a
            # table of ranges.
            named = {_words(cells[column.position]): column for column in found}
            has_ranges = "offset" in known or "range" in known
            if whole := named.get("object size") or (named.get("size") if has_ranges else None):
                found.remove(whole)
                columns["object_size"] = whole
        if found:
            columns[role] = _only(source, line, role, cells, found)
    taken = {column.position for column in columns.values()}
    others = {role: Column(at) for role, at in known.items() if at not in taken}
    if "time" in columns or "time" in others or "date" not in columns:
        return others | columns
    return others | {"time": columns.pop("date")} | columns


def _only(source: Source, line: int, role: str, cells: list[str], found: list[Column]) -> Column:
    found = [column for column in found if _words(cells[column.position]) == role] or found
    if len(found) > 1 and role != "date":
        first, second = (shown(cells[column.position]) for column in found[:2])
        cause = f"both {first} and {second} may be the {role}"
        if first == second:
            raise source.error(line, f"{cause}; rename one")
        raise source.ambiguous(line, cause, f"{role}-column=NAME")
    return found[0]


def _candidates(source: Source, role: str, cells: list[str]) -> list[Column]:
    chosen = source.options.column(role)
    found = []
    for position, words in enumerate(map(_words, cells)):
        name, _, last = words.rpartition(" ")
        unit = _unit(role, last) if name else None
        if words == _words(chosen) if chosen else words in _NAMES[role]:
            found.append(Column(position, unit or ""))
        elif not chosen and unit is not None and name.removesuffix(" in") in _NAMES[role]:
            found.append(Column(position, unit))
    return found


def _unit(role: str, word: str) -> str | None:
    """What the last word of a heading such as "size (KiB)" or "site_id" says about the values."""
    if role == "size":
        return word if word.isalpha() and bytes_in(word) else None
    if role == "time":
        return _TIME_UNITS.get(word)
    return "" if word in ("id", "name") else None


def _words(heading: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", heading.casefold()))
