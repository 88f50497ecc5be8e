"""`coopcache purge`."""

import asyncio
from dataclasses import asdict, dataclass, field
from typing import Annotated

import grpc
import typer

from coopcache.config.sites import shown
from coopcache.errors import BadInput, RunFailed
from coopcache.generated import controller_pb2 as pb
from coopcache.operate.remote import Remote, operate, viewer_path
from coopcache.operate.view import View
from coopcache.process.admin_client import Unreachable
from coopcache.process.daemon import ConfigOption
from coopcache.text.output import JsonFlag, print_json

_ATTEMPTS = 3


@dataclass(slots=True)
class Outcome:
    path: str
    prefix: bool
    position: int | None = None
    """In the purge log; None in a cluster with no controller."""
    purged: list[str] = field(default_factory=list)
    down: list[str] = field(default_factory=list)
    """Edges that will apply the purge when they return."""
    failed: dict[str, str] = field(default_factory=dict)


def purge(
    config: ConfigOption,
    paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="As viewers ask for it.")],
    prefix: Annotated[
        bool, typer.Option("--prefix", help="Drop everything whose path begins with PATH.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Drop objects from every edge. Exits 0 once every live edge has dropped them."""
    targets = [viewer_path(path) for path in paths]
    if starred := next((path for path in targets if path.endswith("*")), None):
        raise BadInput(f"{starred}: * is not a wildcard; write --prefix {starred.rstrip('*')}")
    outcomes: list[Outcome] = []

    async def work(remote: Remote) -> None:
        way = _through_controller if remote.cluster.controllers else _through_admin_ports
        for path in paths:
            name = remote.name_of(path, everywhere=True)
            outcomes.append(await way(remote, Outcome(name, prefix)))
            if not as_json:
                _show(outcomes[-1])

    try:
        operate(config, work)
    finally:
        if as_json and outcomes:
            print_json({"purges": list(map(asdict, outcomes))})
    if failed := {name: why for outcome in outcomes for name, why in outcome.failed.items()}:
        causes = "; ".join(f"{name} ({why})" for name, why in failed.items())
        mend = (
            "The purge is in the log, and is applied as soon as the edge can"
            if outcomes[0].position
            else "With no controller nothing remembers a purge, so run it again"
        )
        raise RunFailed(f"not purged on {causes}. {mend}")


def _show(outcome: Outcome) -> None:
    what = ("everything under " if outcome.prefix else "") + shown(outcome.path)
    print(f"purged {what} on {', '.join(outcome.purged) or 'no edge'}", flush=True)
    if outcome.down:
        print(f"down, and will purge it on returning: {', '.join(outcome.down)}", flush=True)


async def _through_controller(remote: Remote, outcome: Outcome) -> Outcome:
    result = await _order(remote, pb.PurgeEntry(path=outcome.path, prefix=outcome.prefix))
    outcome.position, outcome.purged = result.position, list(result.purged)
    known = {*result.purged, *result.absent, *result.late}
    if known == set(result.purged) >= {edge.name for edge in remote.cluster.edges}:
        return outcome
    # An edge that is cut off from the controller still serves viewers.
    others = [edge for edge in await remote.edges() if edge["name"] not in result.purged]
    errors = await asyncio.gather(*(_ask(remote, edge, outcome) for edge in others))
    for edge, error in zip(others, errors, strict=True):
        name = edge["name"]
        if error is None:
            outcome.purged.append(name)
        elif not isinstance(error, Unreachable):
            outcome.failed[name] = str(error)
        elif name in result.late:
            outcome.failed[name] = "it has not confirmed"
        else:
            outcome.down.append(name)
    return outcome


async def _order(remote: Remote, entry: pb.PurgeEntry) -> pb.PurgeResult:
    """Purging twice does no harm, so a leader that is lost in mid-call is simply replaced."""
    state = "Nothing was purged"
    for _ in range(_ATTEMPTS):
        try:
            leader = await remote.leader()
        except RunFailed as error:
            raise RunFailed(f"{error}. {state}") from None
        try:
            result: pb.PurgeResult = await leader.stub.Purge(
                entry, timeout=40 + 2 * leader.round_trip, metadata=remote.controllers.metadata
            )
        except grpc.aio.AioRpcError as error:
            if error.code() == grpc.StatusCode.FAILED_PRECONDITION:
                raise RunFailed(error.details()) from None
            state = f"The purge is not confirmed ({leader.name}: {error.details()}); run it again"
            await asyncio.sleep(1)
        else:
            return result
    raise RunFailed(state)


async def _through_admin_ports(remote: Remote, outcome: Outcome) -> Outcome:
    # One at a time, parents first, so that no child refills from a parent's old copy.
    for edge in await remote.edges():
        if error := await _ask(remote, edge, outcome):
            unreachable = "unreachable: " if isinstance(error, Unreachable) else ""
            outcome.failed[edge["name"]] = f"{unreachable}{error}"
        else:
            outcome.purged.append(edge["name"])
    return outcome


async def _ask(remote: Remote, edge: View, outcome: Outcome) -> RunFailed | None:
    try:
        # A large purge may be slow, so a frozen edge is found out by something quick first.
        await remote.admin(edge, "/status")
    except RunFailed as error:
        return error
    try:
        await remote.admin(edge, "/purge", {"path": outcome.path, "prefix": outcome.prefix}, 60)
    except RunFailed as error:
        return RunFailed(str(error))
    return None
