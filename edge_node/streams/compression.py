"""Which replies are compressed, what their fields then say, and the compressed copies."""

import asyncio
import gzip
import re
from collections import OrderedDict
from collections.abc import Mapping

from xxhash import xxh3_64_intdigest

from edge_node.http.fields import Fields, directives, joined, members
from edge_node.http.selection import OF_THE_WHOLE_BODY
from edge_node.metrics import Tally

_MEMORY = 16 * 1024**2
_OVERHEAD = 1024
_LEVEL = 6
_REFUSED = re.compile(r"q=0(\.0*)?")


def wants_gzip(headers: Mapping[str, str]) -> bool:
    """Never for a range, which is of the identity bytes."""
    accepted = {}
    for member in members(headers.get("accept-encoding", "")):
        coding, _, weight = member.partition(";")
        accepted[coding.strip()] = not _REFUSED.fullmatch(weight.replace(" ", ""))
    listed = (accepted[coding] for coding in ("gzip", "x-gzip", "*") if coding in accepted)
    return next(listed, False) and "range" not in headers


def may_transform(fields: Fields) -> bool:
    coded = members(joined(fields, "content-encoding")) not in ([], ["identity"])
    return not coded and "no-transform" not in directives(joined(fields, "cache-control"))


def add_vary(fields: Fields) -> None:
    if {"accept-encoding", "*"}.isdisjoint(members(varies := joined(fields, "vary"))):
        fields["Vary"] = f"{varies}, Accept-Encoding" if varies else "Accept-Encoding"


def weaken_tag(fields: Fields) -> None:
    """A strong tag names exact bytes. A weak one still serves If-None-Match."""
    if "etag" in fields:
        fields["ETag"] = f"W/{fields['etag'].removeprefix('W/')}"


def mark_compressed(fields: Fields) -> None:
    for name in ("accept-ranges", *OF_THE_WHOLE_BODY):
        fields.popall(name, None)
    fields["Content-Encoding"] = "gzip"
    weaken_tag(fields)


class Text:
    """One version of a playlist, shared by all the replies that are sending it."""

    def __init__(self, plain: bytes, digest: int, compressions: Tally) -> None:
        self.plain, self.digest, self._compressions = plain, digest, compressions
        self._packed: asyncio.Future[bytes] | None = None

    @property
    def footprint(self) -> int:
        return 2 * len(self.plain) + _OVERHEAD

    async def packed(self) -> bytes:
        if self._packed is None:
            self._compressions.inc()
            work = asyncio.to_thread(gzip.compress, self.plain, _LEVEL, mtime=0)
            self._packed = asyncio.ensure_future(work)
        return await asyncio.shield(self._packed)


class Texts:
    """The latest, by content: a version is one whatever its URL, stored or not."""

    def __init__(self, compressions: Tally, memory: int = _MEMORY) -> None:
        self._compressions, self._free = compressions, memory
        self._texts: OrderedDict[int, Text] = OrderedDict()

    def share(self, plain: bytes) -> Text:
        digest = xxh3_64_intdigest(plain)
        if text := self._texts.pop(digest, None):
            self._free += text.footprint
        if text is None or text.plain != plain:
            text = Text(plain, digest, self._compressions)
        self._texts[digest] = text
        self._free -= text.footprint
        while self._free < 0:
            self._free += self._texts.popitem(last=False)[1].footprint
        return text
