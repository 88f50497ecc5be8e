"""The HTML report: one file, with no script and nothing to fetch."""

import math
from html import escape
from importlib.resources import files

from coopcache.text.output import printable
from testbed.load.charts import Points, line_chart
from testbed.load.summary import Summary
from testbed.load.tables import Table, description, faults, headline, tables
from testbed.load.tally import Histogram, Tally

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_PERCENTILES = {0.0: "0", 1.0: "90", 2.0: "99", 3.0: "99.9"}


def html_report(summary: Summary, tally: Tally, command: str) -> str:
    figures = (f"<div><dt>{k}</dt><dd>{v}</dd></div>" for k, v in headline(summary).items())
    notices = [f'<p class="fault">{_text(line)}</p>' for line in faults(summary)]
    notices += [f'<p class="warning">{_text(line)}</p>' for line in summary["warnings"]]
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>coopcache load report</title>
<style>{files("testbed.load").joinpath("report.css").read_text()}</style>
<header><h1>Load report</h1><p>{description(summary)}</p></header>
{"".join(notices)}
<dl>{"".join(figures)}</dl>
<section>{"".join(_charts(summary, tally))}</section>
<section>{"".join(map(_table, tables(summary)))}</section>
<footer><code>{_text(command)}</code></footer>
</html>
"""


def _text(text: str) -> str:
    return escape(printable(text))


def _table(table: Table) -> str:
    head = "".join(f"<th>{_text(heading)}</th>" for heading in table.headings)
    rows = ("".join(f"<td>{_text(cell)}</td>" for cell in row) for row in table.rows)
    return f"<div><table><tr>{head}</tr>{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div>"


def _charts(summary: Summary, tally: Tally) -> list[str]:
    timeline = summary["timeline"]
    ends = [point["second"] for point in timeline]
    widths = [end - start for start, end in zip([0, *ends], ends, strict=False)]
    unit, label = (3600, "hours") if summary["seconds"] > 7200 else (1, "seconds")

    def over_time(values: list[float | None]) -> Points:
        return [(end / unit, y) for end, y in zip(ends, values, strict=True) if y is not None]

    def first_byte(quantile: str) -> Points:
        spreads = [point["first_byte_seconds"] for point in timeline]
        return over_time([spread[quantile] * 1e3 if spread else None for spread in spreads])

    rates = {
        "all": over_time([point["requests_per_second"] for point in timeline]),
        "errors": over_time([p["errors"] / w for p, w in zip(timeline, widths, strict=True)]),
    }
    throughput = {"verified": over_time([p["bytes_per_second"] / 2**20 for p in timeline])}
    waits = {"first byte": tally.first_byte, "whole reply": tally.complete}
    waits |= {"start-up": tally.start_up} if tally.start_up else {}
    tails = {name: _tail(histogram) for name, histogram in waits.items() if histogram}
    return [
        line_chart("Requests a second", rates, label),
        line_chart("Throughput, MiB/s", throughput, label),
        line_chart("First byte, ms", {name: first_byte(name) for name in ("p50", "p99")}, label),
        line_chart("Latency, ms", tails, "percentile", _PERCENTILES),
    ]


def _tail(histogram: Histogram) -> Points:
    """Against the number of nines in the percentile, which gives the slow requests room."""
    nines = [step / 20 for step in range(61)]
    return [(x, histogram.quantile(1 - math.pow(10, -x)) * 1e3) for x in nines]
