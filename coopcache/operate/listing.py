"""Expands playlists and manifests into the objects that they name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import aiohttp

from coopcache.errors import RunFailed
from coopcache.operate.origins import ANY_EDGE, LARGEST_PLAYLIST, Origins
from coopcache.playlists import Allowance, Reference, Role, is_playlist, references
from coopcache.text.output import printable

MOST_NAMES = 500_000
_DEEPEST = 4


@dataclass(slots=True)
class Listing:
    objects: dict[str, bool] = field(default_factory=dict)
    """Request targets in playing order, each with whether it is optional."""
    foreign: set[str] = field(default_factory=set)
    """URLs that are not on the cluster's origins, without their queries."""


async def expand(origins: Origins, targets: Iterable[str], headers: Mapping[str, str]) -> Listing:
    """Playlists are asked for with `headers`, as a viewer would ask."""
    async with aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar()) as session:
        walk = _Walk(origins, session, {name.lower(): value for name, value in headers.items()})
        for target in targets:
            role = Role.PLAYLIST if is_playlist(target) else Role.OTHER
            await walk.visit(Reference(origins.url_of(target), role), {}, 0)
    return walk.listing


class _Walk:
    def __init__(
        self, origins: Origins, session: aiohttp.ClientSession, fields: dict[str, str]
    ) -> None:
        self.listing = Listing()
        self._origins, self._session, self._fields = origins, session, fields
        self._allowance = Allowance(MOST_NAMES, LARGEST_PLAYLIST)

    async def visit(self, reference: Reference, variables: dict[str, str], depth: int) -> None:
        objects = self.listing.objects
        if (target := self._origins.target_of(reference.url)) is None:
            if not reference.optional:
                url = reference.url.removeprefix(ANY_EDGE).partition("?")[0]
                self.listing.foreign.add(printable(url))
            return
        seen = target in objects
        # A live playlist may be uncacheable, and it is its segments that matter.
        optional = reference.optional or reference.role is Role.PLAYLIST
        objects[target] = objects.get(target, True) and optional
        if reference.role is Role.PLAYLIST and not seen:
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
        data, url = await self._origins.read(self._session, target, self._fields)
        return list(references(data, url, self._allowance, variables, self._is_ours))

    def _is_ours(self, url: str) -> bool:
        return self._origins.target_of(url) is not None
