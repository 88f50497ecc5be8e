"""What an HLS playlist names (RFC 8216 and its second edition)."""

import re
from collections.abc import Iterator
from urllib.parse import unquote, urlsplit

from coopcache.playlists.allowance import Allowance
from coopcache.playlists.reference import BadPlaylist, Reference, Role, resolve

_ATTRIBUTE = re.compile(r'(?<![A-Z0-9-])([A-Z0-9-]+)=(?:"([^"]*)"|([^,]*))')
_VARIABLE = re.compile(r"\{\$([\w-]+)\}")
_SECONDS = re.compile(r"\s*([0-9]{1,9}(?:\.[0-9]*)?)")
_PLAYLIST_TAGS = ("#EXT-X-MEDIA", "#EXT-X-I-FRAME-STREAM-INF", "#EXT-X-IMAGE-STREAM-INF")
# Keys are often private.
_OPTIONAL_TAGS = ("#EXT-X-KEY", "#EXT-X-SESSION-KEY", "#EXT-X-SESSION-DATA")


def hls_references(
    data: bytes, url: str, allowance: Allowance, variables: dict[str, str]
) -> Iterator[Reference]:
    wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = data.decode("utf-16", "replace") if wide else data.decode("utf-8", "surrogateescape")
    text = text.lstrip("\ufeff").lstrip()
    if not text.startswith("#EXTM3U"):
        raise BadPlaylist("it is not an HLS playlist: it does not begin with #EXTM3U")
    reader = _Reader(url, allowance, variables)
    for match in re.finditer(r"\S[^\r\n]*", text):
        allowance.step()
        line = match[0].rstrip()
        if found := reader.tag(line) if line.startswith("#") else reader.uri(line):
            yield found


class _Reader:
    def __init__(self, url: str, allowance: Allowance, variables: dict[str, str]) -> None:
        self._url, self._allowance, self._variables = url, allowance, variables
        pairs = (pair.partition("=") for pair in reversed(urlsplit(url).query.split("&")))
        # Percent-decoded only: a + is a space in forms, and a + in a token.
        self._query = {unquote(name): unquote(value) for name, _, value in pairs}
        self._number = 0
        self._ends = {Role.SEGMENT: 0, Role.PART: 0}
        self._pending: dict[str, str] = {}
        """The tags that describe the next URI line."""

    def uri(self, line: str) -> Reference | None:
        tags, self._pending = self._pending, {}
        if "#EXT-X-STREAM-INF" in tags:
            return Reference(self._resolve(line), Role.PLAYLIST)
        number, self._number = self._number, self._number + 1
        span = self._span(Role.SEGMENT, tags.get("#EXT-X-BYTERANGE"))
        if "#EXT-X-GAP" in tags:
            return None
        seconds = _seconds(tags.get("#EXTINF", ""))
        return Reference(self._resolve(line), Role.SEGMENT, False, span, number, seconds)

    def tag(self, line: str) -> Reference | None:
        tag, _, rest = line.partition(":")
        if tag in ("#EXTINF", "#EXT-X-BYTERANGE", "#EXT-X-GAP", "#EXT-X-STREAM-INF"):
            self._pending[tag] = rest
            return None
        values = {name: quoted or bare for name, quoted, bare in _ATTRIBUTE.findall(rest)}
        if tag == "#EXT-X-MEDIA-SEQUENCE":
            self._number = int(rest)
        elif tag == "#EXT-X-SKIP":
            self._number += int(values["SKIPPED-SEGMENTS"])
        elif tag == "#EXT-X-DEFINE":
            self._define(values)
        elif "URI" not in values:
            return None
        elif tag == "#EXT-X-PART":
            return self._part(values)
        elif tag in _PLAYLIST_TAGS:
            return Reference(self._resolve(values["URI"]), Role.PLAYLIST)
        elif tag in (*_OPTIONAL_TAGS, "#EXT-X-MAP"):
            return Reference(self._resolve(values["URI"]), optional=tag in _OPTIONAL_TAGS)
        return None

    def _part(self, values: dict[str, str]) -> Reference | None:
        span = self._span(Role.PART, values.get("BYTERANGE"))
        if values.get("GAP") == "YES":
            return None
        url, seconds = self._resolve(values["URI"]), _seconds(values.get("DURATION", ""))
        # Optional, since parts soon expire.
        return Reference(url, Role.PART, True, span, self._number, seconds)

    def _define(self, values: dict[str, str]) -> None:
        if "NAME" in values:
            self._variables[values["NAME"]] = self._fill(values.get("VALUE", ""))
        elif (name := values.get("QUERYPARAM")) in self._query:
            self._variables[name] = self._query[name]

    def _span(self, role: Role, text: str | None) -> range | None:
        """With no offset, a range begins where the one before it ended."""
        if text is None:
            return None
        length, _, offset = self._fill(text).partition("@")
        start = int(offset) if offset else self._ends[role]
        self._ends[role] = start + int(length)
        return range(start, self._ends[role])

    def _resolve(self, uri: str) -> str:
        return resolve(self._url, self._fill(uri))

    def _fill(self, text: str) -> str:
        try:
            return _VARIABLE.sub(lambda it: self._allowance.charged(self._variables[it[1]]), text)
        except KeyError as error:
            raise BadPlaylist(
                f"it uses the variable {error}, which no EXT-X-DEFINE gives"
            ) from None


def _seconds(text: str) -> float:
    """Zero if it is not a number: players forgive that."""
    return float(match[1]) if (match := _SECONDS.match(text)) else 0.0
