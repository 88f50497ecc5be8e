"""What is tried over which links. Each case gives one row for each system."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import grpc

from coopcache.errors import RunFailed
from coopcache.generated import controller_pb2 as pb
from coopcache.rpc.controllers import Controllers
from testbed.bench.links.trial import CAPACITY, HOLDER, Figures, MiB, Trial
from testbed.bench.links.viewing import new_objects, seconds_until, take_and_leave
from testbed.cluster_file import Table
from testbed.launcher import Launcher
from testbed.links import Link, LinkSet
from testbed.links.link import MBIT
from testbed.links.site import EDGE

_SEGMENT = 2 * MiB
_THIN_REQUESTS, _THIN_EVERY = 10, 1.5
_QUIET, _LONGEST_WATCH = 0.5, 3.0
_CONTROL_PATIENCE = 20


@dataclass(frozen=True)
class Case:
    summary: str
    links: LinkSet
    run: Callable[[Trial], list[Figures]]
    cluster: Table = field(default_factory=dict)


def _cold(size: int, count: int) -> Callable[[Trial], list[Figures]]:
    def run(trial: Trial) -> list[Figures]:
        ours = trial.measure(trial.start(), new_objects(count, size))
        return trial.compare(ours, [*trial.rivals()], most=1 if size > 4 * MiB else count)

    return run


def _leave(trial: Trial) -> list[Figures]:
    ours = trial.start()
    direct, plain, sliced = trial.rivals()
    rows = {}
    # Plain nginx goes last, because it may go on filling the link.
    for who in (direct, sliced, ours, plain):
        before = trial.site.received("origin")
        take_and_leave(who.url, new_objects(1, 200 * MiB)[0], MiB)
        stopped = _falls_quiet(trial)
        fetched = (trial.site.received("origin") - before) / MiB
        rows[who] = {"system": who.name, "origin_mib": fetched, "still_fetching": not stopped}
    return [rows[who] for who in (direct, plain, sliced, ours)]


def _falls_quiet(trial: Trial) -> bool:
    for _ in range(round(_LONGEST_WATCH / _QUIET)):
        before = trial.site.received("origin")
        time.sleep(_QUIET)
        if trial.site.received("origin") == before:
            return True
    return False


def _thin_peer(trial: Trial) -> list[Figures]:
    edge, paths = trial.start(), trial.held(_THIN_REQUESTS, _SEGMENT)
    ours = trial.measure(edge, paths, _THIN_EVERY)
    span = max(
        _THIN_EVERY * turn + max(took, _THIN_EVERY) for turn, took in enumerate(ours.seconds)
    )
    rows = trial.compare(ours, [*trial.rivals()])
    rows[-1]["peer_link_use"] = ours.from_holder / (trial.links.peer.rate * span)
    return rows


def _slowing_peer(trial: Trial) -> list[Figures]:
    edge, paths = trial.start(), trial.held(6, _SEGMENT)
    before = trial.measure(edge, paths[:3])
    trial.site.change("peer", replace(trial.links.peer, rate=MBIT))
    rows = trial.compare(trial.measure(edge, paths[3:]), [*trial.rivals()])
    rows[-1]["kept_off_origin_before"] = before.kept_off_origin
    return rows


def _near_holder(trial: Trial) -> list[Figures]:
    ours = trial.measure(trial.start(), trial.held(10, _SEGMENT))
    return trial.compare(ours, [*trial.rivals("peer")], most=2)


def _far_parent(trial: Trial) -> list[Figures]:
    ours = trial.measure(trial.start(), trial.held(8, _SEGMENT))
    return trial.compare(ours, [*trial.rivals("parent")], most=1)


def _far_controller(trial: Trial) -> list[Figures]:
    cluster, [path] = trial.cluster, new_objects(1, 1024)
    cluster.start("c1")
    began = time.monotonic()
    cluster.start(EDGE)
    planned = purged = None
    if seconds_until(lambda: cluster.admin(EDGE)["plan_version"], _CONTROL_PATIENCE) is not None:
        planned = time.monotonic() - began
        cluster.admin(EDGE, "/preload", {"path": path})
        began = time.monotonic()
        asyncio.run(_order_purge(cluster, path))
        if seconds_until(lambda: not _holds(cluster, path), _CONTROL_PATIENCE) is not None:
            purged = time.monotonic() - began
    return [{"system": "coopcache", "first_plan_seconds": planned, "purge_seconds": purged}]


def _holds(cluster: Launcher, path: str) -> bool:
    return bool(cluster.admin(EDGE, f"/locate?path={path}")["chunks"])


async def _order_purge(cluster: Launcher, path: str) -> None:
    """Not by `coopcache purge`, which would also go to the edge's admin port."""
    controllers = Controllers(cluster.cluster.controllers, cluster.trust)
    try:
        if (leader := await controllers.leader()) is None:
            raise RunFailed(f"no controller takes the purge: {controllers.why_no_leader()}")
        with suppress(grpc.aio.AioRpcError):
            await leader.stub.Purge(
                pb.PurgeEntry(path=path), metadata=controllers.metadata, timeout=_CONTROL_PATIENCE
            )
    finally:
        await controllers.close()


def _pair(iccb: str) -> Table:
    return {"edges": 2, "edge": {"capacity": CAPACITY, "iccb_up": iccb, "iccb_down": iccb}}


_ALONE = {"edges": 1, "controllers": 0, "mapping_servers": 0, "edge": {"capacity": CAPACITY}}
_CHILD = _ALONE | {"edges": [{"parent": HOLDER}, {}]}
_LED = _ALONE | {"controllers": 1, "plan_interval": "1s"}
_FAT, _NEAR, _FAR = Link(0.150, 500 * MBIT), Link(0.040, 100 * MBIT), Link(0.300, 100 * MBIT)
_NEXT_DOOR, _SATELLITE = Link(0.005, 100 * MBIT), Link(0.620, 100 * MBIT)
_FAR_CONTROL = LinkSet(origin=_FAR, peer=_NEXT_DOOR, control=_FAR)
CASES = {
    "cold-4": Case("A cold 4 MiB", LinkSet(origin=_FAT), _cold(4 * MiB, 3), _ALONE),
    "cold-48": Case("A cold 48 MiB", LinkSet(origin=_FAT), _cold(48 * MiB, 2), _ALONE),
    "leave": Case(
        "A viewer takes 1 MiB of 200 MiB and leaves",
        LinkSet(origin=Link(0.050, 100 * MBIT)),
        _leave,
        _ALONE,
    ),
    "thin-peer": Case(
        "A peer link as thin as its ICCB; a 2 MiB segment that the peer holds, every 1.5 s",
        LinkSet(origin=_NEAR, peer=Link(0.010, 5 * MBIT)),
        _thin_peer,
        _pair("5Mbit/s"),
    ),
    "slowing-peer": Case(
        "2 MiB segments that the peer holds, after its link has dropped to 1 Mbit/s",
        LinkSet(origin=_NEAR, peer=_NEXT_DOOR),
        _slowing_peer,
        _pair("100Mbit/s"),
    ),
    "far-lookup-held": Case(
        "2 MiB segments that a near peer holds", _FAR_CONTROL, _near_holder, _pair("100Mbit/s")
    ),
    "far-lookup-cold": Case(
        "A cold 8 MiB that no peer holds", _FAR_CONTROL, _cold(8 * MiB, 3), _pair("100Mbit/s")
    ),
    "far-parent": Case(
        "2 MiB segments that the parent holds",
        LinkSet(origin=_SATELLITE, parent=_SATELLITE),
        _far_parent,
        _CHILD,
    ),
    **{
        f"far-controller-{seconds:g}": Case(
            "An edge starts, and then an object is purged",
            LinkSet(control=Link(seconds, MBIT)),
            _far_controller,
            _LED,
        )
        for seconds in (1.3, 2.0)
    },
}
