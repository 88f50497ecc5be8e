"""Which bytes of its object each request read."""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.traces.batch import BLANK, Batch
from testbed.traces.numbers import read_bytes
from testbed.traces.source import UNKNOWN, Source, shown

_Floats = NDArray[np.float64]
_UNIT = r"bytes(?:[= +]|%20|%3D)"
_NUMBER = "[0-9]{1,13}"
_RANGE = re.compile(
    rf"(?:{_UNIT})?\s*({_NUMBER})?-({_NUMBER})?(?:(?:/|%2F)(?:({_NUMBER})|\*))?", re.IGNORECASE
)
_RANGE_WITHIN = re.compile(rf"\b{_UNIT}[0-9]*-[0-9]*(?:/[0-9]+|,)?", re.IGNORECASE)
_NO_SIZE = "no size, so the whole object is read"
_NO_SIZES = "no size column, so objects have the default size"


class Spans(NamedTuple):
    """Any of these may be UNKNOWN. A row that is left out has NaN for its length."""

    offset: _Floats
    length: _Floats
    size: _Floats
    """Of the whole object, where the row states it."""


def range_within(text: str) -> str:
    """The last in a line's further fields: a reply's Content-Range follows a request's Range."""
    found = _RANGE_WITHIN.findall(text) if "ytes" in text else ()
    return found[-1] if found else ""


def read_spans(source: Source, batch: Batch, status: NDArray[np.int64]) -> Spans:
    sent = _sent(source, batch)
    size, promised, first, last = (
        np.nan_to_num(read_bytes(source, batch, role), nan=UNKNOWN)
        for role in ("object_size", "content_length", "offset", "last")
    )
    # A server may ignore a Range, and then answers 200 with the whole object.
    is_whole, is_part = status == 200, status == 206
    if batch.delimiter:
        # A table's offset is of what was read, whatever its status says.
        is_whole &= first <= 0
    size = np.where(is_whole & (size < 0), promised, size)
    first[is_whole] = last[is_whole] = UNKNOWN
    for row, text in enumerate(batch.columns.get("range", ())):
        if text not in BLANK and not is_whole[row] and (span := _parse(text, size[row])):
            first[row], last[row], size[row] = span
    asked = np.where((first >= 0) & (last >= first), last - first + 1, promised)
    # Some logs count the header too, and a viewer may leave early: the least figure is the body.
    length = np.where((asked > 0) & ((sent > asked) | (sent == UNKNOWN)), asked, sent)
    length[(promised == 0) & (sent > 0)] = 0
    # Only all of an object is as long as it.
    first[(first < 0) & (~is_part | (length == UNKNOWN) | ((size > 0) & (length >= size)))] = 0
    for rows, remark in (
        ((first < 0) & (length > 0), "a range whose offset is not logged"),
        (length == UNKNOWN, _NO_SIZE if "size" in batch.columns else _NO_SIZES),
    ):
        if rows.any():
            source.remark(batch.lines[int(rows.argmax())], remark, int(rows.sum()))
    if (empty := length == 0).any():
        source.leave_out(batch.lines[int(empty.argmax())], "no bytes", int(empty.sum()))
    return Spans(first, np.where(empty, math.nan, length), size)


def _sent(source: Source, batch: Batch) -> _Floats:
    sent = read_bytes(source, batch, "size")
    if "size" in batch.columns and not batch.delimiter:
        # In a log, a dash stands for no bytes.
        sent[sent == UNKNOWN] = 0
    faults = {"size": np.isnan(sent)}
    if "offset" in batch.columns and batch.delimiter:
        faults["offset"] = np.isnan(read_bytes(source, batch, "offset")) & ~faults["size"]
    for role, rows in faults.items():
        for row in np.flatnonzero(rows).tolist():
            text = batch.columns[role][row]
            fault = "negative" if text[0] == "-" else "not a whole number of bytes to 16 TiB"
            other = " (offset-column=none ignores the column)" if role == "offset" else ""
            source.reject(batch.lines[row], f"the {role} {shown(text)} is {fault}{other}")
        sent[rows] = math.nan
    return sent


def _parse(text: str, size: float) -> tuple[float, float, float] | None:
    """The first and last byte and the object's size, from one Range or Content-Range."""
    match = _RANGE.fullmatch(text)
    if not match:
        return None
    first, last, whole = (UNKNOWN if part is None else float(part) for part in match.groups())
    size = max(size, whole)
    if first == UNKNOWN:
        return (max(size - last, 0), size - 1, size) if size > 0 and last > 0 else None
    if size > 0 and not 0 <= last < size:
        last = size - 1
    return first, last, size
