"""A column of times: seconds, epoch times of any precision, or dates."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from testbed.traces.dates import read_date
from testbed.traces.numbers import either_decimal, number, plain_numbers
from testbed.traces.source import Source, shown

SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": 86_400.0}
_CLOCK = re.compile(r"([0-9]{1,6}):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]{1,9})?)")
_SHORTENED = re.compile(r"[0-9][.,]([0-9]{1,8})[eE]\+?([0-9]{1,2})")
_DATE_WITH_SLASHES = re.compile(r"[0-9]{1,2}[/-][0-9]{1,2}[/-]")
_SPREADSHEET_DAYS = (32_874, 73_051)
"""The years 1990 to 2099, as spreadsheets number their days."""


def read_times(
    source: Source, lines: Sequence[int], texts: Sequence[str], unit: str, delimiter: str
) -> NDArray[np.float64]:
    """Seconds, and NaN for a row that is left out."""
    times = plain_numbers(texts) if delimiter == "," and not source.options.decimal else None
    if all(":" in text for text in texts):
        times = np.full(len(texts), math.nan)
    elif times is None:
        times = either_decimal(source, lines, texts, _seconds, point_is_decimal=delimiter == ",")
    numeric = np.isfinite(times)
    if numeric.any():
        times *= _unit(source, lines, texts, times, source.options.time_unit or unit)
        _remark_on_rounding(source, lines, texts)
    if rest := np.flatnonzero(~numeric).tolist():
        rest_lines, rest_texts = [lines[row] for row in rest], [texts[row] for row in rest]
        times[rest] = _dates(source, rest_lines, rest_texts, beside_epochs=bool(numeric.any()))
        _check_one_kind(source, lines, texts, times)
    times[np.abs(times) > 1e11] = math.nan
    for row in np.flatnonzero(np.isnan(times)).tolist():
        cause = f"the time {shown(texts[row])} is not seconds or a date like 2024-01-31 18:00:00"
        source.reject(lines[row], cause)
    return times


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
    if _SPREADSHEET_DAYS[0] < low < high < min(_SPREADSHEET_DAYS[1], low + 400):
        for row in np.flatnonzero(times % 1 > 0)[:1].tolist():
            cause = f"{shown(texts[row])} may be seconds or a spreadsheet's number for a date"
            raise source.ambiguous(lines[row], cause, "time-unit=s", "time-unit=days")
    if all(len(text) == 14 and read_date(f"{text[:8]}T{text[8:]}")[1] for text in texts):
        raise source.error(lines[0], f"write {shown(texts[0])} like 2024-01-31 18:00:00")
    # As seconds, 1e11 is the year 5138: anything larger counts in a finer unit.
    return np.select([times < 1e11, times < 1e14, times < 1e17], [1, 1e-3, 1e-6], 1e-9)


def _remark_on_rounding(source: Source, lines: Sequence[int], texts: Sequence[str]) -> None:
    match = _SHORTENED.fullmatch(texts[0])
    if match and len(match[1]) < int(match[2]):
        source.remark(lines[0], f"times such as {texts[0]} may have lost digits in a spreadsheet")


def _dates(
    source: Source, lines: list[int], texts: list[str], *, beside_epochs: bool
) -> NDArray[np.float64]:
    if all(_CLOCK.fullmatch(text) for text in texts):
        return _clock_readings(source, lines, texts)
    options = source.options

    def column(order: str) -> NDArray[np.float64]:
        seconds, bare = np.array([read_date(text, order, options.zone) for text in texts]).T
        zoned = beside_epochs or np.isfinite(seconds[bare == 0]).any()
        if bare.any() and zoned and not options.zone:
            row = int(bare.argmax())
            cause = f"{shown(texts[row])} has no time zone, but other rows do"
            raise source.ambiguous(lines[row], cause, "zone=UTC", "the like")
        return np.array(seconds)

    if options.dates or not any(map(_DATE_WITH_SLASHES.match, texts)):
        return column(options.dates or "dmy")
    day_first, month_first = column("dmy"), column("mdy")
    if lead := int(np.isnan(month_first).sum() - np.isnan(day_first).sum()):
        return day_first if lead > 0 else month_first
    gap = day_first - month_first
    differ = np.flatnonzero(np.abs(gap) > 0).tolist()
    # Only the time between rows matters, so within one day either order will do.
    if len(differ) and (source.has_company or beside_epochs or np.nanmax(gap) > np.nanmin(gap)):
        cause = f"{shown(texts[differ[0]])} may have the day or the month first"
        raise source.ambiguous(lines[differ[0]], cause, "dates=dmy", "dates=mdy")
    return day_first


def _clock_readings(source: Source, lines: list[int], texts: list[str]) -> NDArray[np.float64]:
    parts = np.array([text.replace(",", ".").split(":") for text in texts], dtype=np.float64)
    seconds: NDArray[np.float64] = parts @ np.array([3600.0, 60.0, 1.0])
    steps = np.diff(seconds)
    if np.sum(steps < 0) * 2 <= len(steps) and seconds.max() < 86_400:
        for row in (np.flatnonzero(steps < -20 * 3600)[:1] + 1).tolist():
            raise source.error(lines[row], f"{texts[row]} may be on the next day; add the dates")
    return seconds


def _check_one_kind(
    source: Source, lines: Sequence[int], texts: Sequence[str], times: NDArray[np.float64]
) -> None:
    counted, dated = np.flatnonzero(times < 1e8), np.flatnonzero(times >= 1e8)
    if len(counted) and len(dated):
        odd = int(min(counted, dated, key=len)[0])
        cause = f"{shown(texts[odd])} mixes dates with seconds from the start; use one kind"
        raise source.error(lines[odd], cause)
