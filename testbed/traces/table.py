"""CSV traces."""

import csv
import unicodedata
from collections.abc import Iterator

import numpy as np

from testbed.traces.header import Header, find_header
from testbed.traces.numbers import read_sizes
from testbed.traces.source import UNKNOWN, Rows, Source
from testbed.traces.times import read_times

_LINES_BEFORE_HEADER = 100
_TOTALS = ("total", "totals", "grand total", "sum")


def read_table(source: Source, text: list[str]) -> Rows:
    header = find_header(source, text[:_LINES_BEFORE_HEADER])
    for line, title in enumerate(text[: header.line - 1], 1):
        if title.strip(f" {header.delimiter}"):
            source.leave_out(line, "above the header")
    columns = header.columns
    lines: list[int] = []
    times, sites, objects, sizes = [], [], [], []
    at_time, at_site, at_object = (columns[role].position for role in ("time", "site", "object"))
    at_size, at_date = (columns[r].position if r in columns else None for r in ("size", "date"))
    for line, row in _records(source, header, text):
        time, site, name = row[at_time].strip(), row[at_site].strip(), row[at_object].strip()
        usual = time and site and name and time != header.cells[at_time]
        if not usual and not _is_request(source, header, line, row):
            continue
        if at_date is not None and ":" in time[:3]:
            time = f"{row[at_date].strip()} {time}"
        lines.append(line)
        times.append(time)
        sites.append(site if site.isascii() else unicodedata.normalize("NFC", site))
        objects.append(name if name.isascii() else unicodedata.normalize("NFC", name))
        if at_size is not None:
            sizes.append(row[at_size].strip())
    if at_size is None:
        source.remark(header.line, "no size column, so every object has the default size")
        size = np.full(len(lines), float(UNKNOWN))
    else:
        size = read_sizes(source, lines, sizes, columns["size"].unit)
    seconds = read_times(source, lines, times, columns["time"].unit, header.delimiter)
    return Rows(seconds, sites, objects, size, size)


def _records(source: Source, header: Header, text: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line that it starts on, padded to the header's width."""
    body = (f"{line}\n" for line in text[header.line :])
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
    cells = {
        role: row[header.columns[role].position].strip() for role in ("time", "site", "object")
    }
    if not "".join(row).strip():
        return False
    if cells["time"] == header.cells[header.columns["time"].position]:
        source.leave_out(line, "the header again")
    elif row[0].startswith("#") and not all(cells.values()):
        source.leave_out(line, "comment")
    elif row[0].strip(" :").casefold() in _TOTALS and not all(cells.values()):
        source.leave_out(line, "a total")
    elif missing := [role for role, cell in cells.items() if not cell]:
        source.reject(line, f"the {missing[0]} is empty")
    else:
        return True
    return False
