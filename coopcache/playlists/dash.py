"""What a DASH manifest names (ISO/IEC 23009-1)."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from urllib.parse import urlsplit
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from coopcache.playlists.allowance import Allowance
from coopcache.playlists.dash_template import decimal, templated
from coopcache.playlists.reference import BadPlaylist, Reference, Role, resolve

_DURATION = re.compile(
    r"P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?"
)
_UNITS = (365 * 86400, 30 * 86400, 86400, 3600, 60, 1)
_ADDRESSING = ("SegmentTemplate", "SegmentList", "SegmentBase")
_QUERY_IDENTIFIER = re.compile(r"\$(?:(querypart)|query:([^$]*))?\$")


@dataclass(frozen=True)
class _Scope:
    """What an element inherits from those around it."""

    base: str
    addressing: tuple[Element, ...] = ()
    queries: tuple[str, ...] = ()


def dash_references(
    data: bytes, url: str, allowance: Allowance, is_ours: Callable[[str], bool]
) -> Iterator[Reference]:
    def enter(outer: _Scope, element: Element) -> _Scope:
        allowance.step()
        bases = [
            allowance.charged(resolve(outer.base, each.text or ""))
            for each in element.findall("BaseURL")
        ]
        own = [child for child in element if child.tag in _ADDRESSING][-1:]
        return _Scope(
            next(filter(is_ours, bases), bases[0] if bases else outer.base),
            (*outer.addressing, *own),
            (*outer.queries, *_query(element, urlsplit(url).query, allowance)),
        )

    root = _parse(data)
    whole = enter(_Scope(url), root)
    tracks: dict[str | Element, int] = {}
    for period, seconds in _periods(root):
        of_period = enter(whole, period)
        for adaptation in period.findall("AdaptationSet"):
            of_set = enter(of_period, adaptation)
            for representation in adaptation.findall("Representation"):
                scope = enter(of_set, representation)
                # A representation goes on in the next period under the same id.
                track = tracks.setdefault(representation.get("id") or representation, len(tracks))
                for named in _names(scope.addressing, representation, seconds, allowance):
                    full = _with_queries(resolve(scope.base, named.url), scope.queries)
                    yield named._replace(url=full, track=track)


def _parse(data: bytes) -> Element:
    try:
        root: Element = ElementTree.fromstring(data.removeprefix(b"\xef\xbb\xbf").lstrip())
    except (ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise BadPlaylist(f"it is not a DASH manifest: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != "MPD":
        raise BadPlaylist(f"it is not a DASH manifest: it begins with <{root.tag}>, not <MPD>")
    return root


def _seconds(text: str | None) -> Fraction | None:
    if text is None:
        return None
    if not (match := _DURATION.fullmatch(text.strip())):
        raise ValueError(repr(text))
    parts = zip(match.groups("0"), _UNITS, strict=True)
    return sum((decimal(count) * unit for count, unit in parts), Fraction())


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


def _query(element: Element, of_manifest: str, allowance: Allowance) -> list[str]:
    """What the element's UrlQueryInfo adds to its segments' URLs (Annex I), if anything."""
    infos = (
        info
        for child in element
        if child.tag in ("EssentialProperty", "SupplementalProperty")
        for info in child
        if info.tag in ("UrlQueryInfo", "ExtUrlQueryInfo")
        and "segment" in info.get("includeInRequests", "segment").split()
    )
    if (info := next(infos, None)) is None:
        return []
    inherited = of_manifest if info.get("useMPDUrlQuery") in ("true", "1") else ""
    initial = allowance.charged("&".join(filter(None, (inherited, info.get("queryString")))))
    values = dict(pair.partition("=")[::2] for pair in initial.split("&"))

    def replace(match: re.Match[str]) -> str:
        if match[0] == "$$":
            return "$"
        return allowance.charged(initial if match[1] else values.get(match[2], ""))

    query = _QUERY_IDENTIFIER.sub(replace, info.get("queryTemplate", ""))
    return [query] if query else []


def _with_queries(url: str, queries: tuple[str, ...]) -> str:
    return f"{url}{'&' if '?' in url else '?'}{'&'.join(queries)}" if queries else url


def _names(
    addressing: tuple[Element, ...],
    representation: Element,
    seconds: Fraction | None,
    allowance: Allowance,
) -> Iterator[Reference]:
    """One representation's URLs, as written. An empty one is the BaseURL."""
    kind = addressing[-1].tag if addressing else "SegmentBase"
    # Lower levels override higher ones, attribute by attribute and child by child.
    settings: dict[str, str] = {}
    children: dict[str, list[Element]] = {}
    for element in (element for element in addressing if element.tag == kind):
        allowance.step(len(element) + len(element.attrib))
        own = defaultdict(list)
        for child in element:
            own[child.tag].append(child)
        settings |= element.attrib
        children |= own
    for tag in ("Initialization", "RepresentationIndex"):
        yield from (Reference(child.get("sourceURL", "")) for child in children.get(tag, ()))
    if kind == "SegmentTemplate":
        timeline = children["SegmentTimeline"][0] if "SegmentTimeline" in children else None
        yield from templated(settings, timeline, representation, seconds, allowance)
    elif kind == "SegmentList":
        yield from _listed(children.get("SegmentURL", []), settings)
    else:
        yield Reference("")


def _listed(segments: list[Element], settings: dict[str, str]) -> Iterator[Reference]:
    length = float(decimal(settings.get("duration", "0")) / decimal(settings.get("timescale", "1")))
    for number, segment in enumerate(segments, int(settings.get("startNumber", 1))):
        first, _, last = segment.get("mediaRange", "").partition("-")
        span = range(int(first), int(last) + 1) if last else None
        yield Reference(segment.get("media", ""), Role.SEGMENT, False, span, number, length)
        if "index" in segment.attrib:
            yield Reference(segment.attrib["index"])
