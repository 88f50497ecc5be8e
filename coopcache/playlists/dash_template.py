"""Expands a DASH SegmentTemplate into names (ISO/IEC 23009-1, 5.3.9.4 to 5.3.9.6)."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple
from xml.etree.ElementTree import Element

from coopcache.playlists.allowance import Allowance
from coopcache.playlists.reference import BadPlaylist, Reference, Role

_IDENTIFIER = re.compile(r"\$(?:(\w+)(?:%0?(\d{1,2})?([diuxXo]))?)?\$")
_NO_END = "it gives neither a duration nor a timeline, so its segments have no end; is it live?"
_Values = Mapping[str, str | int]


class _Slot(NamedTuple):
    number: int
    time: int
    ticks: Fraction | int
    pieces: int = 1
    """Of a segment sequence, which $SubNumber$ counts from 1."""
    guessed: bool = False
    """Only rounding up says that it exists."""


def decimal(text: str) -> Fraction:
    """Fraction alone would spend minutes on 1e999999999."""
    if not re.fullmatch(r"\s*\+?[0-9.]{1,40}\s*", text):
        raise ValueError(repr(text))
    return Fraction(text)


def templated(
    settings: Mapping[str, str],
    timeline: Element | None,
    representation: Element,
    seconds: Fraction | None,
    allowance: Allowance,
) -> Iterator[Reference]:
    """The URLs are as written, not yet resolved. `seconds` is the period's length."""

    def fill(key: str, values: _Values) -> str:
        template = allowance.charged(settings[key])
        return _IDENTIFIER.sub(lambda it: allowance.charged(_value(it, values)), template)

    known = {"RepresentationID": "id", "Bandwidth": "bandwidth"}
    given = representation.attrib
    common: dict[str, str | int] = {name: given[key] for name, key in known.items() if key in given}
    if "initialization" in settings:
        yield Reference(fill("initialization", common))
    timescale = int(decimal(settings.get("timescale", "1")))
    last = int(settings["endNumber"]) if "endNumber" in settings else math.inf
    ticks = None if seconds is None else seconds * timescale
    for slot in _slots(settings, timeline, ticks, allowance):
        if slot.number > last:
            return
        length = float(slot.ticks / timescale / slot.pieces)
        for piece in range(slot.pieces):
            allowance.step()
            values = common | {"Number": slot.number, "Time": slot.time, "SubNumber": piece + 1}
            if "media" in settings:
                name = fill("media", values)
                yield Reference(name, Role.SEGMENT, slot.guessed, None, slot.number, length)
            if "index" in settings:
                yield Reference(fill("index", values), optional=slot.guessed)


def _slots(
    settings: Mapping[str, str],
    timeline: Element | None,
    ticks: Fraction | None,
    allowance: Allowance,
) -> Iterator[_Slot]:
    first = int(decimal(settings.get("startNumber", "1")))
    offset = int(decimal(settings.get("presentationTimeOffset", "0")))
    if timeline is not None:
        allowance.step(len(timeline))
        yield from _timeline(timeline, first, None if ticks is None else offset + ticks)
    elif "duration" not in settings:
        yield _Slot(first, offset, ticks or 0)
    else:
        step = decimal(settings["duration"])
        if ticks is None and "endNumber" not in settings:
            raise BadPlaylist(_NO_END)
        count = decimal(settings["endNumber"]) + 1 if ticks is None else ticks / step
        pieces, sure = _pieces(settings), math.floor(count + Fraction(1, 2))
        for index in range(math.ceil(count)):
            yield _Slot(first + index, int(offset + index * step), step, pieces, index >= sure)


def _timeline(timeline: Element, number: int, end: Fraction | None) -> Iterator[_Slot]:
    time = 0
    for entry, following in itertools.pairwise([*timeline.findall("S"), None]):
        assert entry is not None
        time, number = int(entry.get("t", time)), int(entry.get("n", number))
        step, count = int(entry.attrib["d"]), int(entry.get("r", 0)) + 1
        if count <= 0:
            until = int(following.attrib["t"]) if following is not None else end
            if until is None:
                raise BadPlaylist(_NO_END)
            count = math.ceil(Fraction(until - time) / step)
        pieces = _pieces(entry.attrib)
        for _ in range(count):
            yield _Slot(number, time, step, pieces)
            number, time = number + 1, time + step


def _pieces(attributes: Mapping[str, str]) -> int:
    return max(1, int(attributes.get("k", 1)))


def _value(identifier: re.Match[str], values: _Values) -> str:
    name, width, style = identifier.groups()
    if not name:
        return "$"
    if not style:
        return str(values[name])
    return format(int(values[name]), f"0{width or 1}{style if style in 'xXo' else 'd'}")
