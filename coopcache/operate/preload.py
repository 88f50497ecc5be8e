"""`coopcache preload`."""

import asyncio
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Annotated

import grpc
import typer
from rich.progress import Progress

from coopcache.config.sites import shown
from coopcache.errors import BadInput, RunFailed
from coopcache.generated import controller_pb2 as pb
from coopcache.operate.listing import Listing, expand
from coopcache.operate.origins import Origins
from coopcache.operate.remote import Remote, operate
from coopcache.operate.view import View
from coopcache.process.admin_client import Unreachable
from coopcache.process.daemon import ConfigOption
from coopcache.rpc.controllers import Leader
from coopcache.text.output import JsonFlag, console, print_json, printable
from coopcache.text.request_fields import checked_fields
from coopcache.text.units import format_size, parse_rate

_SHOWN = 5
_LONGEST_FILL = 7 * 86_400


@dataclass(slots=True)
class Loaded:
    """At one edge."""

    capacity: int
    objects: int = 0
    bytes: int = 0
    failed: dict[str, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    """Optional objects that could not be stored."""
    unreachable: str | None = None


def preload(
    config: ConfigOption,
    paths: Annotated[
        list[str],
        typer.Argument(metavar="PATH...", help="An object, or an .m3u8 or .mpd that names some."),
    ],
    edge: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Load only this edge; may be repeated."),
    ] = None,
    rate: Annotated[
        str, typer.Option("--rate", metavar="RATE", help='For each edge, as in "20Mbit/s".')
    ] = "0",
    header: Annotated[
        list[str] | None,
        typer.Option(metavar='"NAME: VALUE"', help="As viewers send it; may be repeated."),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list the objects.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Have edges fetch objects ahead of demand. A rate of 0 is as fast as they can."""
    try:
        pace = parse_rate(rate)
    except BadInput as error:
        raise BadInput(f"--rate: {error}") from None
    try:
        headers = checked_fields(line.partition(":")[::2] for line in header or ())
    except BadInput as error:
        raise BadInput(f"--header: {error}") from None
    names = [name.strip() for each in edge or () for name in each.split(",")]

    async def work(remote: Remote) -> tuple[Listing, dict[str, Loaded]]:
        origins, targets = Origins(remote.cluster), [remote.name_of(path) for path in paths]
        if stray := next((path for path in targets if not origins.origin_of(path)), None):
            raise BadInput(f"{shown(stray)} is under no [[origin]]'s prefix in {config}")
        edges = [] if dry_run else _choose(await remote.edges(), names)
        listing = await expand(origins, targets, headers)
        return listing, await _load(remote, edges, listing, pace, headers) if edges else {}

    listing, results = operate(config, work)
    if as_json:
        loaded = {name: asdict(result) for name, result in results.items()}
        foreign = sorted(listing.foreign)
        print_json({"objects": list(listing.objects), "foreign": foreign, "edges": loaded})
    else:
        _show(listing, results)
    if bad := [name for name, result in results.items() if result.failed or result.unreachable]:
        raise RunFailed(f"the preload is incomplete on {', '.join(bad)}")
    if listing.foreign and all(listing.objects.values()):
        raise RunFailed("every segment is outside the cluster's origins; add an [[origin]]")


def _choose(edges: list[View], names: list[str]) -> list[View]:
    caches = {edge["name"]: edge for edge in edges if edge["capacity"]}
    for name in names:
        if name not in caches:
            choices = ", ".join(caches) or "none"
            raise BadInput(f"--edge: {name!r} is not an edge with a store; choices: {choices}")
    if not caches:
        raise BadInput("every edge has capacity 0, so there is nowhere to preload")
    return [edge for name, edge in caches.items() if name in names or not names]


async def _load(
    remote: Remote, edges: list[View], listing: Listing, rate: float, headers: dict[str, str]
) -> dict[str, Loaded]:
    leader = await remote.controllers.leader()
    # The first edge runs ahead, so that the others can borrow rather than ask the origin too.
    ahead = {target: asyncio.Event() for target in listing.objects}
    errors = console(stderr=True)

    async def fill(edge: View, advance: Callable[[], None]) -> Loaded:
        result = Loaded(edge["capacity"])
        for target, optional in listing.objects.items():
            if edge is not edges[0]:
                await ahead[target].wait()
            try:
                if not result.unreachable:
                    order = pb.PreloadOrder(
                        edge=edge["name"], path=target, rate=rate, headers=headers
                    )
                    result.bytes += await _fetch(remote, leader, edge, order)
                    result.objects += 1
            except Unreachable as error:
                result.unreachable = str(error)
            except RunFailed as error:
                cause = printable(str(error).removeprefix(f"{target}: "))
                (result.skipped if optional else result.failed)[target] = cause
            ahead[target].set()
            advance()
        return result

    with Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress:
        bar = progress.add_task("preloading", total=len(ahead) * len(edges))
        results = await asyncio.gather(*(fill(e, lambda: progress.advance(bar)) for e in edges))
    return {edge["name"]: result for edge, result in zip(edges, results, strict=True)}


async def _fetch(remote: Remote, leader: Leader | None, edge: View, order: pb.PreloadOrder) -> int:
    if leader and edge["attached"]:
        try:
            result = await leader.stub.Preload(order, metadata=remote.controllers.metadata)
        except grpc.aio.AioRpcError:
            edge["attached"] = False
        else:
            if result.error:
                raise RunFailed(result.error)
            return int(result.length)
    # A fill may rightly take hours, so a frozen edge is found out by something quick first.
    await remote.admin(edge, "/status")
    body = {"path": order.path, "rate": order.rate, "headers": dict(order.headers)}
    reply = await remote.admin(edge, "/preload", body, _LONGEST_FILL)
    return int(reply["length"])


def _show(listing: Listing, results: dict[str, Loaded]) -> None:
    if not results:
        print("\n".join(map(shown, listing.objects)))
    for name, result in results.items():
        total = len(listing.objects)
        print(f"{name}: {result.objects} of {total} objects, {format_size(result.bytes)}")
        if result.unreachable:
            print(f"  unreachable: {result.unreachable}")
        if result.bytes > result.capacity:
            print(f"  its store holds {format_size(result.capacity)}, so not all of it stayed")
        _some([f"  failed {path}: {why}" for path, why in result.failed.items()])
        _some([f"  skipped {path}: {why}" for path, why in result.skipped.items()])
    _some([f"left out, as not on the cluster's origins: {url}" for url in sorted(listing.foreign)])


def _some(lines: list[str]) -> None:
    for line in lines[:_SHOWN]:
        print(line)
    if len(lines) > _SHOWN:
        print(f"  and {len(lines) - _SHOWN} more; --json lists them all")
