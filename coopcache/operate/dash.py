"""What a DASH manifest names (ISO/IEC 23009-1)."""

import math
import re
from collections.abc import Callable, Iterator
from fractions import Fraction
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from coopcache.errors import RunFailed
from coopcache.operate.reference import Reference, resolve

_IDENTIFIER = re.compile(r"\$(?:(\w+)(?:%0?(\d{1,2})?([diuxXo]))?)?\$")
_DURATION = re.compile(
    r"P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?"
)
_UNITS = (365 * 86400, 30 * 86400, 86400, 3600, 60, 1)
_ADDRESSING = ("SegmentTemplate", "SegmentList", "SegmentBase")
_NO_END = "it gives neither a duration nor a timeline, so its segments have no end; is it live?"


def dash_references(data: bytes, url: str, is_ours: Callable[[str], bool]) -> Iterator[Reference]:
    """Of several BaseURLs, which are alternatives, it takes the first that `is_ours`."""
    root = _parse(data)
    try:
        for period, seconds in _periods(root):
            for adaptation in period.findall("AdaptationSet"):
                for representation in adaptation.findall("Representation"):
                    levels, base = [period, adaptation, representation], url
                    for level in (root, *levels):
                        bases = [resolve(base, e.text or "") for e in level.findall("BaseURL")]
                        base = next(filter(is_ours, bases), bases[0] if bases else base)
                    for named, optional in _names(levels, seconds):
                        yield Reference(resolve(base, named), optional=optional)
    except KeyError as error:
        raise RunFailed(f"it needs {error}, which it does not give") from None
    except (ValueError, ZeroDivisionError) as error:
        raise RunFailed(f"it has a bad number or duration: {error}") from None


def _parse(data: bytes) -> Element:
    try:
        root: Element = ElementTree.fromstring(data.removeprefix(b"\xef\xbb\xbf").lstrip())
    except (ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise RunFailed(f"it is not a DASH manifest: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != "MPD":
        raise RunFailed(f"it is not a DASH manifest: it begins with <{root.tag}>, not <MPD>")
    return root


def _seconds(text: str | None) -> Fraction | None:
    if text is None:
        return None
    if not (match := _DURATION.fullmatch(text.strip())):
        raise ValueError(repr(text))
    parts = zip(match.groups("0"), _UNITS, strict=True)
    return sum((Fraction(count) * unit for count, unit in parts), Fraction())


def _periods(root: Element) -> Iterator[tuple[Element, Fraction | None]]:
    """Each period with its length, which may follow from the next one's start or from the end."""
    periods = root.findall("Period")
    ends = [*(period.get("start") for period in periods[1:]), root.get("mediaPresentationDuration")]
    start = Fraction()
    for period, end in zip(periods, map(_seconds, ends), strict=False):
        start = _seconds(period.get("start")) or start
        seconds = _seconds(period.get("duration"))
        if seconds is None and end is not None:
            seconds = end - start
        yield period, seconds
        start += seconds or 0


def _names(levels: list[Element], seconds: Fraction | None) -> Iterator[tuple[str, bool]]:
    """One representation's URLs, each with whether it is optional. An empty one is the BaseURL."""
    found = [element for level in levels for element in level if element.tag in _ADDRESSING]
    kind = found[-1].tag if found else "SegmentBase"
    # Lower levels override higher ones, attribute by attribute and child by child.
    settings: dict[str, str] = {}
    children: dict[str, list[Element]] = {}
    for element in (element for element in found if element.tag == kind):
        settings |= element.attrib
        children |= {child.tag: element.findall(child.tag) for child in element}
    for tag in ("Initialization", "RepresentationIndex"):
        yield from ((child.get("sourceURL", ""), False) for child in children.get(tag, ()))
    if kind == "SegmentTemplate":
        timeline = children["SegmentTimeline"][0] if "SegmentTimeline" in children else None
        yield from _templated(settings, timeline, levels[-1], seconds)
    elif kind == "SegmentList":
        for segment in children.get("SegmentURL", ()):
            yield segment.get("media", ""), False
            if "index" in segment.attrib:
                yield segment.attrib["index"], False
    else:
        yield "", False


def _templated(
    settings: dict[str, str],
    timeline: Element | None,
    representation: Element,
    seconds: Fraction | None,
) -> Iterator[tuple[str, bool]]:
    known = {"RepresentationID": "id", "Bandwidth": "bandwidth"}
    given = representation.attrib
    values: dict[str, str | int] = {name: given[key] for name, key in known.items() if key in given}
    if "initialization" in settings:
        yield _fill(settings["initialization"], values), False
    first = int(settings.get("startNumber", 1))
    last = int(settings["endNumber"]) if "endNumber" in settings else math.inf
    for number, (time, guessed) in enumerate(_times(settings, timeline, seconds), first):
        if number > last:
            return
        for key in ("media", "index"):
            if key in settings:
                yield _fill(settings[key], values | {"Number": number, "Time": time}), guessed


def _times(
    settings: dict[str, str], timeline: Element | None, seconds: Fraction | None
) -> Iterator[tuple[int, bool]]:
    """Each segment's start, and whether only rounding up says that the segment exists."""
    offset = int(settings.get("presentationTimeOffset", 0))
    end = None if seconds is None else offset + seconds * int(settings.get("timescale", 1))
    if timeline is not None:
        yield from ((time, False) for time in _timeline(timeline.findall("S"), end))
    elif "duration" not in settings:
        yield offset, False
    else:
        step = Fraction(settings["duration"])
        if end is None and "endNumber" not in settings:
            raise RunFailed(_NO_END)
        count = Fraction(int(settings["endNumber"]) + 1) if end is None else (end - offset) / step
        for index in range(math.ceil(count)):
            yield int(offset + index * step), count - index < Fraction(1, 2)


def _timeline(entries: list[Element], end: Fraction | None) -> Iterator[int]:
    time = 0
    for entry, following in zip(entries, [*entries[1:], None], strict=False):
        time, step = int(entry.get("t", time)), int(entry.attrib["d"])
        count = int(entry.get("r", 0)) + 1
        if count <= 0:
            until = int(following.attrib["t"]) if following is not None else end
            if until is None:
                raise RunFailed(_NO_END)
            count = math.ceil(Fraction(until - time) / step)
        for _ in range(count):
            yield time
            time += step


def _fill(template: str, values: dict[str, str | int]) -> str:
    def replace(match: re.Match[str]) -> str:
        name, width, style = match.groups()
        if not name:
            return "$"
        if not style:
            return str(values[name])
        return format(int(values[name]), f"0{width or 1}{style if style in 'xXo' else 'd'}")

    return _IDENTIFIER.sub(replace, template)
