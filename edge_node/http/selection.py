"""What a request's conditions and ranges select from a representation."""

import secrets
from collections.abc import Mapping
from typing import NamedTuple

from edge_node.http.conditions import precondition_status, range_applies
from edge_node.http.fields import Fields
from edge_node.http.ranges import ENDLESS, RangeSpec, Span, content_range, resolve

_OPEN_END = 2**53 - 1
OF_THE_WHOLE_BODY = ("content-range", "content-md5", "content-digest")
_OF_A_BODY = ("content-type", "content-encoding", "content-language", *OF_THE_WHOLE_BODY)


class Selection(NamedTuple):
    status: int
    fields: list[tuple[str, str]]
    length: int | None
    pieces: list[Span | bytes]
    """Spans of the representation, and the literal bytes between them."""


def takes_ranges(status: int, fields: Fields) -> bool:
    """Ranges are of the identity bytes, so an encoded body is only ever sent whole."""
    return status == 200 and fields.get("content-encoding", "identity").lower() == "identity"


def whole_fields(status: int, fields: Fields) -> list[tuple[str, str]]:
    advertised = [("Accept-Ranges", "bytes")] if takes_ranges(status, fields) else []
    return [*_without(fields, "accept-ranges"), *advertised]


def partial_fields(fields: Fields) -> list[tuple[str, str]]:
    return [*_without(fields, "accept-ranges", *OF_THE_WHOLE_BODY), ("Accept-Ranges", "bytes")]


def select(
    request: Mapping[str, str],
    ranges: list[RangeSpec],
    status: int,
    fields: Fields,
    length: int | None,
) -> Selection:
    unmet = precondition_status(request, fields) if 200 <= status < 300 else None
    if unmet == 304:
        return Selection(304, _without(fields, *_OF_A_BODY), None, [])
    if unmet:
        return Selection(unmet, _for_an_error(fields), 0, [])
    if not (ranges and length and takes_ranges(status, fields) and range_applies(request, fields)):
        whole = Span(0, ENDLESS if length is None else length)
        return Selection(status, whole_fields(status, fields), length, [whole])
    spans = resolve(ranges, length)
    if not spans:
        return Selection(
            416, [*_for_an_error(fields), ("Content-Range", f"bytes */{length}")], 0, []
        )
    if len(spans) > 1:
        return _multipart(spans, fields, length)
    span = spans[0]
    ranged = [*partial_fields(fields), ("Content-Range", content_range(span, length))]
    return Selection(206, ranged, span.end - span.start, [span])


def select_growing(spec: RangeSpec, fields: Fields, arrived: int) -> Selection:
    """A range of a body that is still being written (RFC 8673). Its first byte has `arrived`."""
    span = Span(spec.first or 0, min(_OPEN_END if spec.last is None else spec.last, _OPEN_END) + 1)
    ranged = [*partial_fields(fields), ("Content-Range", f"bytes {span.start}-{span.end - 1}/*")]
    return Selection(206, ranged, span.end - span.start if span.end <= arrived else None, [span])


def _multipart(spans: list[Span], fields: Fields, length: int) -> Selection:
    boundary = secrets.token_hex(16)
    kind = fields.get("content-type", "application/octet-stream")
    pieces: list[Span | bytes] = []
    for span in spans:
        head = f"Content-Type: {kind}\r\nContent-Range: {content_range(span, length)}"
        pieces += [f"\r\n--{boundary}\r\n{head}\r\n\r\n".encode("utf-8", "surrogateescape"), span]
    pieces.append(f"\r\n--{boundary}--\r\n".encode())
    outer = [pair for pair in partial_fields(fields) if pair[0].lower() != "content-type"]
    outer.append(("Content-Type", f"multipart/byteranges; boundary={boundary}"))
    size = sum(
        piece.end - piece.start if isinstance(piece, Span) else len(piece) for piece in pieces
    )
    return Selection(206, outer, size, pieces)


def _for_an_error(fields: Fields) -> list[tuple[str, str]]:
    # With the object's lifetime on it, a cache downstream might keep the error for the object.
    return _without(fields, "cache-control", "cdn-cache-control", "expires", *_OF_A_BODY)


def _without(fields: Fields, *names: str) -> list[tuple[str, str]]:
    return [(name, value) for name, value in fields.items() if name.lower() not in names]
