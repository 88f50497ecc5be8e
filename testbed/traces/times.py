"""A column of times: seconds, epoch times of any precision, or dates."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from testbed.traces.batch import Batch
from testbed.traces.dates import read_date
from testbed.traces.numbers import either_decimal, number, plain_numbers
from testbed.traces.source import Source, Unsettled, shown

SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": 86_400.0}
_CLOCK = re.compile(r"([0-9]{1,6}):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]{1,9})?)")
_SHORTENED = re.compile(r"[0-9][.,]([0-9]{1,8})[eE]\+?([0-9]{1,2})")
_DATE_WITH_SLASHES = re.compile(r"[0-9]{1,2}[/-][0-9]{1,2}[/-]")
_SPREADSHEET_DAYS = (32_874, 73_051)
"""The years 1990 to 2099, as spreadsheets number their days."""


def read_times(source: Source, batch: Batch) -> NDArray[np.float64]:
    """Seconds, and NaN for a row that is left out."""
    lines, texts = batch.lines, _texts(batch)
    has_points = batch.delimiter in (",", None)
    times = plain_numbers(texts) if has_points and not source.options.decimal else None
    if all(":" in text for text in texts):
        times = np.full(len(texts), math.nan)
    elif times is None:
        times = either_decimal(source, lines, texts, _seconds, "time", point_is_decimal=has_points)
    numeric = np.isfinite(times)
    if numeric.any():
        unit = source.options.time_unit or batch.units.get("time", "")
        times *= _unit(source, lines, texts, times, unit)
        if not source.seen.numbers:
            _remark_on_rounding(source, lines, texts)
        source.seen.zones = source.seen.numbers = True
    if rest := np.flatnonzero(~numeric).tolist():
        times[rest] = _dates(source, [lines[row] for row in rest], [texts[row] for row in rest])
        source.seen.spelt_times = True
    _check_zones(source)
    times[np.abs(times) > 1e11] = math.nan
    _check_one_kind(source, lines, texts, times)
    for row in np.flatnonzero(np.isnan(times)).tolist():
        cause = f"the time {shown(texts[row])} is not seconds or a date like 2024-01-31 18:00:00"
        source.reject(lines[row], cause)
    return times


def _texts(batch: Batch) -> Sequence[str]:
    if "date" not in batch.columns or "time" not in batch.columns:
        return batch.columns.get("time") or batch.columns["date"]
    pairs = zip(batch.columns["date"], batch.columns["time"], strict=True)
    return [f"{date} {time}" if ":" in time[:3] else time for date, time in pairs]


def _seconds(text: str, decimal: str) -> float:
    value, unit = number(text, decimal)
    return value if unit in ("", "s") else math.nan


def _unit(
    source: Source,
    lines: Sequence[int],
    texts: Sequence[str],
    times: NDArray[np.float64],
    unit: str,
) -> NDArray[np.float64] | float:
    if unit:
        return SECONDS_IN[unit]
    low, high = np.nanmin(times), np.nanmax(times)
    if not _SPREADSHEET_DAYS[0] < low <= high < min(_SPREADSHEET_DAYS[1], low + 400):
        source.seen.no_day_numbers = True
    elif low < high and not source.seen.no_day_numbers:
        for row in np.flatnonzero(times % 1 > 0)[:1].tolist():
            cause = f"{shown(texts[row])} may be seconds or a spreadsheet's number for a date"
            raise source.ambiguous(
                lines[row], cause, "time-unit=s", "time-unit=days", kind=Unsettled
            )
    if all(len(text) == 14 and read_date(f"{text[:8]}T{text[8:]}")[1] for text in texts):
        raise source.error(lines[0], f"write {shown(texts[0])} like 2024-01-31 18:00:00")
    # As seconds, 1e11 is the year 5138: anything larger counts in a finer unit.
    return np.select([times < 1e11, times < 1e14, times < 1e17], [1, 1e-3, 1e-6], 1e-9)


def _remark_on_rounding(source: Source, lines: Sequence[int], texts: Sequence[str]) -> None:
    match = _SHORTENED.fullmatch(texts[0])
    if match and len(match[1]) < int(match[2]):
        source.remark(lines[0], f"times such as {texts[0]} may have lost digits in a spreadsheet")


def _dates(source: Source, lines: list[int], texts: list[str]) -> NDArray[np.float64]:
    if all(_CLOCK.fullmatch(text) for text in texts):
        return _clock_readings(source, lines, texts)
    options, seen = source.options, source.seen
    distinct = dict.fromkeys(texts)

    def column(order: str) -> NDArray[np.float64]:
        seconds = {}
        for text in distinct:
            seconds[text], is_bare = read_date(text, order, options.zone)
            if is_bare and not seen.bare_date:
                seen.bare_date = lines[texts.index(text)], text
            elif not is_bare and not math.isnan(seconds[text]):
                seen.zones = True
        return np.array([seconds[text] for text in texts])

    order = options.dates or seen.date_order
    if order or not any(map(_DATE_WITH_SLASHES.match, distinct)):
        return column(order or "dmy")
    has_company = source.has_company or seen.numbers
    day_first, month_first = column("dmy"), column("mdy")
    if lead := int(np.isnan(month_first).sum() - np.isnan(day_first).sum()):
        seen.date_order = "dmy" if lead > 0 else "mdy"
        return day_first if lead > 0 else month_first
    gap = day_first - month_first
    differ = np.flatnonzero(np.abs(gap) > 0).tolist()
    seen.order_gaps.update(np.round(gap[~np.isnan(gap)]).tolist())
    # Only the time between rows matters, so within one day either order will do.
    if len(differ) and (has_company or len(seen.order_gaps) > 1 or not seen.everything):
        cause = f"{shown(texts[differ[0]])} may have the day or the month first"
        raise source.ambiguous(lines[differ[0]], cause, "dates=dmy", "dates=mdy", kind=Unsettled)
    return day_first


def _check_zones(source: Source) -> None:
    if source.seen.bare_date and source.seen.zones and not source.options.zone:
        line, text = source.seen.bare_date
        cause = f"{shown(text)} has no time zone, but other rows do"
        raise source.ambiguous(line, cause, "zone=UTC", "the like")


def _clock_readings(source: Source, lines: list[int], texts: list[str]) -> NDArray[np.float64]:
    parts = np.array([text.replace(",", ".").split(":") for text in texts], dtype=np.float64)
    seconds: NDArray[np.float64] = parts @ np.array([3600.0, 60.0, 1.0])
    steps = np.diff(seconds, prepend=source.seen.clock or seconds[0])
    source.seen.clock = seconds[-1]
    if np.sum(steps < 0) * 2 < len(steps) and seconds.max() < 86_400:
        for row in np.flatnonzero(steps < -20 * 3600)[:1].tolist():
            raise source.error(lines[row], f"{texts[row]} may be on the next day; add the dates")
    return seconds


def _check_one_kind(
    source: Source, lines: Sequence[int], texts: Sequence[str], times: NDArray[np.float64]
) -> None:
    """A column of numbers alone, or of dates alone, may run as far as it likes."""
    counted, dated = np.flatnonzero(times < 1e8), np.flatnonzero(times >= 1e8)
    seen = source.seen
    if seen.mostly_dates is None:
        seen.mostly_dates = len(dated) > len(counted)
    odd = counted if seen.mostly_dates else dated
    if len(odd) and seen.numbers and seen.spelt_times:
        cause = f"{shown(texts[odd[0]])} mixes dates with seconds from the start; use one kind"
        raise source.error(lines[odd[0]], cause)
