"""A summary as tables of text, for the terminal and the HTML report alike."""

from typing import NamedTuple

from rich import box
from rich.table import Table as RichTable

from coopcache.text.output import console, printable
from coopcache.text.units import format_rate, format_size
from testbed.load.summary import QUANTILES, Summary


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


def headline(summary: Summary) -> dict[str, str]:
    return {
        "Requests": f"{summary['requests']:,}",
        "Errors": f"{summary['errors']:,}",
        "Verified": format_size(summary["body_bytes"]),
        "Requests a second": f"{summary['requests_per_second']:,.1f}",
        "Throughput": format_rate(summary["bytes_per_second"]),
    }


def description(summary: Summary) -> str:
    views = "1 view" if summary["views"] == 1 else f"{summary['views']:,} views"
    parts = [
        f"{views} in {summary['seconds']:,.1f} s",
        f"{summary['loop']} loop",
    ]
    if summary["abandoned"]:
        parts.append(f"{summary['abandoned']:,} left partway")
    if summary["cut_short"]:
        parts.append(f"{summary['cut_short']:,} still under way at the end")
    if summary["interrupted"]:
        parts.append("interrupted")
    return ", ".join(parts)


def tables(summary: Summary) -> list[Table]:
    every = (_latency, _playback, _sources, _targets)
    return [table for make in every if (table := make(summary)).rows]


def faults(summary: Summary) -> list[str]:
    return [
        printable(f"{name}: {fault['count']:,}, such as {fault['example']}")
        for name, fault in summary["faults"].items()
    ]


def print_summary(summary: Summary) -> None:
    out = console()
    out.print(description(summary), style="bold", soft_wrap=True)
    figures = headline(summary)
    for table in [Table(list(figures), [list(figures.values())]), *tables(summary)]:
        shown = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, heading in enumerate(table.headings):
            shown.add_column(heading, justify="right" if index else "left", overflow="fold")
        for row in table.rows:
            shown.add_row(*map(printable, row))
        out.print("", shown)
    for style, lines in (("red", faults(summary)), ("yellow", summary["warnings"])):
        for line in lines:
            out.print(f"\n{line}", style=style, soft_wrap=True)


def format_seconds(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:,.2f} s"


def _latency(summary: Summary) -> Table:
    playback = summary["playback"] or {}
    spreads = {
        "first byte": summary["first_byte_seconds"],
        "whole reply": summary["complete_seconds"],
        "start-up delay": playback.get("start_up_seconds"),
        "after a seek": playback.get("seek_seconds"),
        "behind live": playback.get("behind_live_seconds"),
        "stall": playback.get("stall_seconds"),
    }
    rows = [[name, *map(format_seconds, of.values())] for name, of in spreads.items() if of]
    return Table(["Latency", *QUANTILES], rows)


def _playback(summary: Summary) -> Table:
    headings = ["Played", "Seeks", "Stalls", "Views that stalled", "Time stalled"]
    if not (playback := summary["playback"]):
        return Table(headings, [])
    counts = (f"{playback[name]:,}" for name in ("seeks", "stalls", "stalled_views"))
    row = [f"{playback['played_seconds']:,.0f} s", *counts, f"{playback['stalled_share']:.2%}"]
    return Table(headings, [row])


def _sources(summary: Summary) -> Table:
    sources = summary["bytes_by_source"]
    rows = [
        [name, format_size(count), f"{count / summary['body_bytes']:.1%}"]
        for name, count in sources.items()
        if count and set(sources) != {"unknown"}
    ]
    return Table(["Source, by Cache-Status", "Bytes", "Share"], rows)


def _targets(summary: Summary) -> Table:
    rows = []
    for url, target in summary["targets"].items():
        spread = target["first_byte_seconds"]
        counts = (f"{target['requests']:,}", f"{target['errors']:,}")
        worst = format_seconds(spread["p99"]) if spread else "-"
        rows.append([url, *counts, format_size(target["body_bytes"]), worst])
    return Table(["Target", "Requests", "Errors", "Bytes", "First byte, p99"], rows)
