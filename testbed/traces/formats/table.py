"""CSV traces."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from operator import itemgetter

from testbed.traces.batch import Batch, batched
from testbed.traces.formats.header import Header
from testbed.traces.source import Source

_TOTALS = ("total", "totals", "grand total", "sum")
_NEVER_EMPTY = ("time", "site", "object")


def read_table(source: Source, header: Header, lines: Iterator[str]) -> Iterator[Batch]:
    for line, title in enumerate(list(islice(lines, header.line))[:-1], 1):
        if title.strip(f" {header.delimiter}"):
            source.leave_out(line, "above the header")
    if "site" not in header.columns and not source.options.sites:
        source.remark(header.line, "no site column, so the file is one site")
    units = {role: column.unit for role, column in header.columns.items()}
    for batch in batched(list(header.columns), _requests(source, header, lines)):
        yield replace(batch, units=units, delimiter=header.delimiter)


def _requests(
    source: Source, header: Header, lines: Iterable[str]
) -> Iterator[tuple[int, list[str]]]:
    roles = list(header.columns)
    pick = itemgetter(*(column.position for column in header.columns.values()))
    at_time, heading = roles.index("time"), header.cells[header.columns["time"].position]
    for line, row in _records(source, header, lines):
        cells = list(map(str.strip, pick(row)))
        if (all(cells) and cells[at_time] != heading) or _is_request(source, header, line, row):
            yield line, cells


def _records(
    source: Source, header: Header, lines: Iterable[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line that it starts on, padded to the header's width."""
    body = (f"{line}\n" for line in lines)
    reader = csv.reader(body, delimiter=header.delimiter, skipinitialspace=True)
    width, end = len(header.cells), header.line
    try:
        for row in reader:
            line, end = end + 1, header.line + reader.line_num
            if end > line and _swallows_rows(header, row):
                raise source.error(line, "a quote opens here and does not close on the line")
            if len(row) == width:
                yield line, row
            elif row and row[0].startswith("# "):
                source.leave_out(line, "comment")
            elif "".join(row[width:]).strip():
                cause = f"{len(row)} cells under {width} headings (is a value missing its quotes?)"
                source.reject(line, cause)
            else:
                yield line, row + [""] * (width - len(row))
    except csv.Error as error:
        raise source.error(end + 1, f"{error}; look for a quote that is not closed") from None


def _swallows_rows(header: Header, row: list[str]) -> bool:
    """A line break is harmless in a column of remarks, unless what follows it looks like a row."""
    used = {column.position for column in header.columns.values()}
    return any(
        position in used or later.count(header.delimiter) >= len(header.cells) - 1
        for position, cell in enumerate(row)
        for later in cell.strip().split("\n")[1:]
    )


def _is_request(source: Source, header: Header, line: int, row: list[str]) -> bool:
    """Accounts for a row that lacks a value or looks like something else."""
    needed = [role for role in _NEVER_EMPTY if role in header.columns]
    cells = {role: row[header.columns[role].position].strip() for role in needed}
    if not "".join(row).strip():
        return False
    if cells["time"] == header.cells[header.columns["time"].position]:
        source.leave_out(line, "the header again")
    elif row[0].startswith("#") and not all(cells.values()):
        source.leave_out(line, "comment")
    elif row[0].strip(" :").casefold() in _TOTALS and not all(cells.values()):
        source.leave_out(line, "a total")
    elif (missing := [role for role in cells if not cells[role]]) and not _failed(header, row):
        source.reject(line, f"the {missing[0]} is empty")
    else:
        return True
    return False


def _failed(header: Header, row: list[str]) -> bool:
    """Such a request may well lack an object. It is left out for its status."""
    status = row[header.columns["status"].position] if "status" in header.columns else ""
    return bool(re.fullmatch(r"[45][0-9][0-9]", status.strip()))
