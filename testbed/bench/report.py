"""Prints a benchmark's rows as a table, or as JSON."""

from collections.abc import Mapping, Sequence

from rich import box
from rich.table import Table

from coopcache.text.output import console, print_json

Row = Mapping[str, object]


def report(title: str, rows: Sequence[Row], columns: Mapping[str, str], as_json: bool) -> None:
    """`columns` gives each key's heading and format, as "Heading|.1f"."""
    if as_json:
        print_json({"title": title, "rows": list(rows)})
        return
    table = Table(title=title, box=box.SIMPLE_HEAD)
    layout = {key: spec.partition("|") for key, spec in columns.items()}
    for heading, _, form in layout.values():
        table.add_column(heading, justify="right" if form else "left", no_wrap=not form)
    for row in rows:
        cells = ((row.get(key), form) for key, (_, _, form) in layout.items())
        table.add_row(*("-" if value is None else format(value, form) for value, form in cells))
    out = console()
    # A line that is too long for the terminal is better than a figure that is cut short.
    out.width = max(out.width, out.measure(table, options=out.options.update(width=160)).maximum)
    out.print(table)
