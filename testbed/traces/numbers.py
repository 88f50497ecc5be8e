"""Columns of numbers, with a decimal point or comma and with or without grouped thousands."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from coopcache.errors import BadInput
from coopcache.text.units import parse_size
from testbed.traces.batch import Batch
from testbed.traces.source import LARGEST_SIZE, UNKNOWN, Source, Unsettled, shown

_SPACES = " '\u2019"
_NUMBER = {
    name: re.compile(
        rf"([+-]?(?:[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{2,3}})*[{group}{_SPACES}][0-9]{{3}}"
        rf"|[0-9]*))(?:[{mark}]([0-9]*))?([eE][+-]?[0-9]+)?\s*([A-Za-z]*)"
    )
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_NOT_GROUPING = str.maketrans("", "", f".,{_SPACES}")
_NO_VALUE = frozenset(("", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"))


def number(text: str, decimal: str) -> tuple[float, str]:
    """The value, or NaN, and the unit that follows it."""
    if text.isdecimal():
        return float(text), ""
    text = unicodedata.normalize("NFKC", text)
    match = _NUMBER[decimal].fullmatch(text) if len(text) < 64 else None
    if not match or not (match[1].strip("+-") or match[2]):
        return math.nan, ""
    return float(f"{match[1].translate(_NOT_GROUPING)}.{match[2] or 0}{match[3] or ''}"), match[4]


def plain_numbers(texts: Sequence[str]) -> NDArray[np.float64] | None:
    """The quick way for the usual column, in which every cell is a number as Python writes it."""
    try:
        values = np.array(texts, dtype=np.float64)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def either_decimal(
    source: Source,
    lines: Sequence[int],
    texts: Sequence[str],
    read: Callable[[str, str], float],
    kind: str,
    *,
    point_is_decimal: bool = False,
) -> NDArray[np.float64]:
    """Reads the column under the convention that fits more of it. NaN marks the misfits."""

    def column(decimal: str) -> NDArray[np.float64]:
        values = {text: read(text, decimal) for text in set(texts)}
        return np.array([values[text] for text in texts], dtype=np.float64)

    if decimal := source.options.decimal or source.seen.decimals.get(kind):
        return column(decimal)
    point, comma = column("point"), column("comma")
    if lead := int(np.isnan(comma).sum() - np.isnan(point).sum()):
        source.seen.decimals[kind] = "point" if lead > 0 else "comma"
        return point if lead > 0 else comma
    for row in np.flatnonzero(np.abs(point - comma) > 0).tolist():
        if not point_is_decimal or "," in texts[row]:
            cause = f"{shown(texts[row])} may be {point[row]:.15g} or {comma[row]:.15g}"
            raise source.ambiguous(
                lines[row], cause, "decimal=point", "decimal=comma", kind=Unsettled
            )
    return point


def read_bytes(source: Source, batch: Batch, role: str) -> NDArray[np.float64]:
    """UNKNOWN for an empty or missing cell, and NaN for one that is no number of bytes."""
    if (texts := batch.columns.get(role)) is None:
        return np.full(len(batch.lines), float(UNKNOWN))
    unit = batch.units.get(role, "")

    def read(text: str, decimal: str) -> float:
        if text.lower() in _NO_VALUE:
            return UNKNOWN
        value, own_unit = number(text, decimal)
        factor = bytes_in(own_unit or unit)
        # Bytes are whole, which settles most cases of 1.234 against 1,234.
        if not factor or not 0 <= value < math.inf or (factor == 1 and value % 1):
            return math.nan
        return float(round(min(value, 2.0 * LARGEST_SIZE) * factor))

    digits = "".join(texts)
    if not unit and all(texts) and digits.isascii() and digits.isdecimal():
        sizes = np.array(texts, dtype=np.float64)
    else:
        sizes = either_decimal(source, batch.lines, texts, read, "bytes")
    sizes[sizes > LARGEST_SIZE] = math.nan
    return sizes


def bytes_in(unit: str) -> int | None:
    if unit.lower() in ("", "byte", "bytes"):
        return 1
    try:
        return parse_size(f"1 {unit}")
    except BadInput:
        return None
