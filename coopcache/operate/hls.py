"""What an HLS playlist names (RFC 8216)."""

import re
from collections.abc import Iterator
from urllib.parse import parse_qsl, urlsplit

from coopcache.errors import RunFailed
from coopcache.operate.reference import Reference, resolve

_ATTRIBUTE = re.compile(r'([A-Z0-9-]+)=(?:"([^"]*)"|([^,]*))')
_VARIABLE = re.compile(r"\{\$([\w-]+)\}")
_PLAYLIST_TAGS = ("#EXT-X-MEDIA", "#EXT-X-I-FRAME-STREAM-INF", "#EXT-X-IMAGE-STREAM-INF")
# Keys are often private, and the parts of a live stream soon expire.
_OPTIONAL_TAGS = ("#EXT-X-KEY", "#EXT-X-SESSION-KEY", "#EXT-X-SESSION-DATA", "#EXT-X-PART")


def hls_references(data: bytes, url: str, variables: dict[str, str]) -> Iterator[Reference]:
    """Byte ranges need no care: each names its whole file.

    `variables` holds those of the master playlist, and gains those defined here.
    """
    wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = data.decode("utf-16", "replace") if wide else data.decode("utf-8", "surrogateescape")
    lines = [line.strip() for line in re.split(r"[\r\n]+", text.lstrip("\ufeff").strip())]
    if not lines[0].startswith("#EXTM3U"):
        raise RunFailed("it is not an HLS playlist: it does not begin with #EXTM3U")
    is_variant = is_gap = False
    for line in filter(None, lines):
        tag, _, rest = line.partition(":")
        values = {name: quoted or bare for name, quoted, bare in _ATTRIBUTE.findall(rest)}
        if not line.startswith("#"):
            if not is_gap:
                yield Reference(resolve(url, _fill(line, variables)), is_playlist=is_variant)
            is_variant = is_gap = False
        elif tag == "#EXT-X-STREAM-INF":
            is_variant = True
        elif tag == "#EXT-X-GAP":
            is_gap = True
        elif tag == "#EXT-X-DEFINE":
            _define(values, url, variables)
        elif "URI" in values and tag in (*_PLAYLIST_TAGS, *_OPTIONAL_TAGS, "#EXT-X-MAP"):
            named = resolve(url, _fill(values["URI"], variables))
            yield Reference(named, tag in _PLAYLIST_TAGS, tag in _OPTIONAL_TAGS)


def _define(values: dict[str, str], url: str, variables: dict[str, str]) -> None:
    query = dict(parse_qsl(urlsplit(url).query))
    if "NAME" in values:
        variables[values["NAME"]] = values.get("VALUE", "")
    elif (name := values.get("QUERYPARAM")) in query:
        variables[name] = query[name]


def _fill(uri: str, variables: dict[str, str]) -> str:
    try:
        return _VARIABLE.sub(lambda match: variables[match[1]], uri)
    except KeyError as error:
        raise RunFailed(f"it uses the variable {error}, which no EXT-X-DEFINE gives") from None
