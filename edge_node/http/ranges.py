"""Range and Content-Range (RFC 9110, section 14)."""

import re
from typing import NamedTuple

ENDLESS = 2**63
"""The end of a span that goes on for as long as the object does."""
_SPEC = re.compile(r"([0-9]*)-([0-9]*)")
_CONTENT_RANGE = re.compile(r"bytes[ =]([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})", re.IGNORECASE)


class RangeSpec(NamedTuple):
    """As written: with no `first`, `last` is the length of a suffix."""

    first: int | None
    last: int | None


class Span(NamedTuple):
    start: int
    end: int
    """One past the last byte."""


def parse_range(value: str) -> list[RangeSpec]:
    """Empty if the field is absent or malformed, in which case it is ignored."""
    unit, _, specs = value.partition("=")
    if unit.lower() != "bytes":
        return []
    parsed = []
    for text in filter(None, map(str.strip, specs.split(","))):
        match = _SPEC.fullmatch(text)
        if not match or text == "-":
            return []
        first, last = _position(match[1]), _position(match[2])
        if first is not None and last is not None and last < first:
            return []
        parsed.append(RangeSpec(first, last))
    return parsed


def _position(digits: str) -> int | None:
    # Nineteen digits are past the end of any object, and int() refuses thousands.
    return int(digits.lstrip("0")[:19] or 0) if digits else None


def resolve(specs: list[RangeSpec], length: int) -> list[Span]:
    """The satisfiable spans. Overlaps are merged, so a reply is never longer than its object."""
    spans = []
    for first, last in specs:
        if first is None:
            span = Span(max(0, length - (last or 0)), length)
        else:
            span = Span(first, length if last is None else min(last + 1, length))
        if span.start < span.end:
            spans.append(span)
    if len(spans) < 2:
        return spans
    merged: list[Span] = []
    for span in sorted(spans):
        if merged and span.start < merged[-1].end:
            merged[-1] = Span(merged[-1].start, max(merged[-1].end, span.end))
        else:
            merged.append(span)
    return spans if len(merged) == len(spans) else merged


def range_field(span: Span) -> str:
    return f"bytes={span.start}-{span.end - 1 if span.end < ENDLESS else ''}"


def content_range(span: Span, length: int) -> str:
    return f"bytes {span.start}-{span.end - 1}/{length}"


def parse_content_range(value: str) -> tuple[Span, int] | None:
    """The span and the object's length, if both are given and agree."""
    match = _CONTENT_RANGE.fullmatch(value)
    if not match:
        return None
    first, last, length = map(int, match.groups())
    return (Span(first, last + 1), length) if first <= last < length else None
