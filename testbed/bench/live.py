"""`coopcache bench live`: live events, objects that grow and a thin peer link, beside nginx."""

import statistics
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import aiohttp
import typer
import uvloop

from coopcache.errors import RunFailed
from coopcache.text.output import JsonFlag
from testbed.bench import live_cases as cases
from testbed.bench.live_fleets import SYSTEMS, Fleet, Sites
from testbed.bench.report import Row, report
from testbed.bench.servers import scratch
from testbed.links import Link, LinkSet
from testbed.links.link import MBIT
from testbed.options import choices
from testbed.origin.process import RunningOrigin, running_origin
from testbed.progress import progress_bar

_LINKS = LinkSet(
    origin=Link(0.080, 100 * MBIT), peer=Link(0.010, 100 * MBIT), control=Link(0.030, 10 * MBIT)
)
_ONE, _FOUR = Sites(1, _LINKS, 50 * MBIT), Sites(4, _LINKS, 50 * MBIT)
_TIGHT = replace(_FOUR, count=16, iccb=1.5 * cases.EVENT.size / cases.EVENT.seconds)
_THIN = Sites(2, _LINKS.with_peer_rate(5 * MBIT), 5 * MBIT)


@dataclass(frozen=True)
class _Case:
    play: Callable[[cases.Audience], Awaitable[int]]
    sites: Sites
    max_age: str = "30d"


_CASES = {
    "event-4": _Case(cases.event, _FOUR),
    "event-16": _Case(cases.event, _TIGHT),
    "recording": _Case(cases.recording, _ONE),
    "parts": _Case(cases.parts, _ONE),
    "parts-4": _Case(cases.parts, _FOUR),
    "chunked": _Case(cases.chunked, _ONE, max_age="none"),
    "chunked-4": _Case(cases.chunked, _FOUR, max_age="none"),
    "thin-peer": _Case(cases.held_film, _THIN),
}
_COLUMNS = {
    "case": "Case",
    "system": "System",
    "failed_replies": "Failed|d",
    "origin_copies": "Origin copies|.2f",
    "origin_requests": "Origin requests|d",
    "peer_copies": "Peer copies|.2f",
    "longest_wait_seconds": "Longest wait s|.2f",
}


def live(
    rows: Annotated[str, typer.Option(help="Cases, with commas.")] = ",".join(_CASES),
    systems: Annotated[str, typer.Option(help="With commas.")] = ",".join(SYSTEMS),
    segments: Annotated[int, typer.Option(min=3, max=300, help="Of an event or a film.")] = 15,
    playlists: Annotated[bool, typer.Option(help="Viewers read the playlists too.")] = True,
    as_json: JsonFlag = False,
) -> None:
    """Count the origin's copies, and time the viewers, with the origin 80 ms away."""
    runs = [
        (case, system)
        for case in choices("--rows", rows, _CASES)
        for system in choices("--systems", systems, SYSTEMS)
        if system != "nginx-sharded" or _CASES[case].sites.count > 1
    ]
    results = []
    with progress_bar(log_every=10) as show:
        for number, (name, system) in enumerate(runs):
            show(number / len(runs), f"{name}, {system}")
            case = _CASES[name]
            with (
                scratch() as media,
                scratch() as folder,
                running_origin(media, "--max-age", case.max_age) as origin,
                SYSTEMS[system](origin.url, folder, case.sites) as fleet,
            ):
                measured = uvloop.run(_measure(case, origin, fleet, media, segments, playlists))
            results.append({"case": name, "system": system, **measured})
    report("Copies of the content, and waits for its last byte", results, _COLUMNS, as_json)


async def _measure(
    case: _Case, origin: RunningOrigin, fleet: Fleet, media: Path, segments: int, playlists: bool
) -> Row:
    def counts() -> list[int]:
        stats = origin.stats()
        lent = (fleet.network.carried(f"{name}/peer").sent for name in case.sites.names)
        return [stats.requests, stats.body_bytes, *lent]

    before: list[int] = []
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=30)) as session:
        audience = cases.Audience(
            session, fleet.urls, media, segments, playlists, lambda: before.extend(counts())
        )
        try:
            size = await case.play(audience)
        except (aiohttp.ClientError, TimeoutError) as error:
            raise RunFailed(f"a playlist could not be read: {error!r}") from None
    requests, sent, *lent = (now - then for now, then in zip(counts(), before, strict=True))
    return {
        "replies": audience.asked,
        "right_replies": audience.asked - len(audience.faults),
        "failed_replies": len(audience.faults),
        "origin_copies": sent / size,
        "origin_requests": requests,
        "peer_copies": sum(lent) / size,
        "busiest_lender_copies": max(lent) / size,
        "median_wait_seconds": statistics.median(audience.waits) if audience.waits else None,
        "longest_wait_seconds": max(audience.waits, default=None),
        "first_fault": next(iter(audience.faults), None),
    }
