"""W3C extended logs, as CloudFront and IIS write them: #Fields lines name the columns."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice
from typing import NamedTuple

from testbed.traces import fields
from testbed.traces.batch import ROWS, Batch, first_filled
from testbed.traces.source import Source, shown

_KIND = "W3C log"


class _Layout(NamedTuple):
    line: int
    names: list[str]
    day: str
    """Of the last #Date line, for a log whose entries have only a time."""


def recognises(sample: list[str]) -> bool:
    return any(line[:8].lower() == "#fields:" for line in sample)


def read(source: Source, lines: Iterable[str]) -> Iterator[Batch]:
    source.format = _KIND
    for _, entries in groupby(_entries(source, lines), lambda entry: entry[0][1:]):
        while some := list(islice(entries, ROWS)):
            layouts, numbers, rows = zip(*some, strict=True)
            yield Batch(numbers, _columns(source, layouts[0], rows))


def _entries(source: Source, lines: Iterable[str]) -> Iterator[tuple[_Layout, int, list[str]]]:
    layout = _Layout(0, [], "")
    for line, text in enumerate(lines, 1):
        if text.startswith("#"):
            directive, _, value = text.partition(":")
            if directive.lower() == "#fields":
                layout = _Layout(line, value.split(), layout.day)
            elif directive.lower() == "#date":
                layout = layout._replace(day=value.strip().partition(" ")[0])
        elif cells := _cells(text, len(layout.names)):
            if len(cells) == len(layout.names):
                yield layout, line, cells
            else:
                cause = f"{len(cells)} values under {len(layout.names)} #Fields: {shown(text)}"
                source.reject(line, cause)


def _cells(text: str, width: int) -> list[str]:
    cells = text.strip().split("\t") if "\t" in text.strip() else text.split()
    if len(cells) > width and '"' in text and len(text) < csv.field_size_limit():
        return next(csv.reader([text.strip()], delimiter=" ", skipinitialspace=True))
    return [cell.strip('"') for cell in cells] if '"' in text else cells


def _columns(
    source: Source, layout: _Layout, rows: Sequence[list[str]]
) -> dict[str, Sequence[str]]:
    source.format = fields.with_maker(_KIND, layout.names)
    found = fields.places(source.options, ((name, at) for at, name in enumerate(layout.names)))
    if role := fields.lacking(source.options, found):
        cause = f"no field for the {role} among {' '.join(layout.names)}"
        raise source.ambiguous(layout.line, cause, f"{role}-column=NAME")
    columns = {
        role: first_filled([[row[at] for row in rows] for at in places])
        for role, places in found.items()
    }
    if layout.day:
        columns.setdefault("date", [layout.day] * len(rows))
    if "date" in columns and "time" in columns:
        # The format's times are in UTC, whatever the zone of other files.
        columns["time"] = [f"{t}Z" if ":" in t[:3] and t[-1] != "Z" else t for t in columns["time"]]
    return columns
