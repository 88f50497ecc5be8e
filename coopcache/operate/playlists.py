"""Expands playlists and manifests into the objects that they name."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import aiohttp

from coopcache.errors import RunFailed
from coopcache.operate.dash import dash_references
from coopcache.operate.hls import hls_references
from coopcache.operate.origins import ANY_EDGE, Origins
from coopcache.operate.reference import Reference
from coopcache.text.output import printable

MOST_NAMES = 500_000
_DEEPEST = 4


@dataclass(slots=True)
class Listing:
    objects: dict[str, bool] = field(default_factory=dict)
    """Request targets in playing order, each with whether it is optional."""
    foreign: set[str] = field(default_factory=set)
    """URLs that are not on the cluster's origins, without their queries."""


def is_playlist(target: str) -> bool:
    return target.partition("?")[0].lower().endswith((".m3u8", ".m3u", ".mpd"))


async def expand(origins: Origins, targets: Iterable[str]) -> Listing:
    async with aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar()) as session:
        walk = _Walk(origins, session)
        for target in targets:
            await walk.visit(Reference(ANY_EDGE + target, is_playlist(target)), {}, 0)
    return walk.listing


class _Walk:
    def __init__(self, origins: Origins, session: aiohttp.ClientSession) -> None:
        self.listing = Listing()
        self._origins, self._session = origins, session
        self._names = 0

    async def visit(self, reference: Reference, variables: dict[str, str], depth: int) -> None:
        objects = self.listing.objects
        if (target := self._origins.target_of(reference.url)) is None:
            if not reference.optional:
                url = reference.url.removeprefix(ANY_EDGE).partition("?")[0]
                self.listing.foreign.add(printable(url))
            return
        seen = target in objects
        # A live playlist may be uncacheable, and it is its segments that matter.
        optional = reference.optional or reference.is_playlist
        objects[target] = objects.get(target, True) and optional
        if reference.is_playlist and not seen:
            variables = dict(variables)
            try:
                if depth > _DEEPEST:
                    raise RunFailed(f"playlists are nested more than {_DEEPEST} deep")
                named = await self._read(target, variables)
            except RunFailed as error:
                raise RunFailed(printable(f"{target}: {error}. Nothing was preloaded")) from None
            for each in named:
                await self.visit(each, variables, depth + 1)

    async def _read(self, target: str, variables: dict[str, str]) -> list[Reference]:
        data, url = await self._origins.read(self._session, target)
        if target.partition("?")[0].lower().endswith(".mpd"):
            found = dash_references(data, url, lambda url: bool(self._origins.target_of(url)))
        else:
            found = hls_references(data, url, variables)
        named = []
        for reference in found:
            named.append(reference)
            self._names += 1
            if self._names > MOST_NAMES:
                raise RunFailed(f"it brings the count of objects to over {MOST_NAMES}")
        return named
