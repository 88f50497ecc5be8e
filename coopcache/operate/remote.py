"""A running cluster, as the operating commands reach it."""

import asyncio
import re
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, urlsplit

from coopcache.config import Endpoint, load_cluster
from coopcache.config.sites import Sites, join_name, split_name
from coopcache.errors import BadInput, RunFailed
from coopcache.operate.view import View, ask_leader, merge_edges
from coopcache.process.admin_client import Unreachable, fetch_json
from coopcache.process.trust import Trust
from coopcache.rpc.controllers import Controllers, Leader
from coopcache.rpc.transport import first_answer_time

_FAILOVER = 12.0
_RESTART = 2.0
_LONGEST_PATH = 16_384
_URL = re.compile(r"(?i)https?://")
_T = TypeVar("_T")


class Remote:
    def __init__(self, config: Path) -> None:
        self.cluster = load_cluster(config)
        self.trust = Trust(self.cluster.settings)
        self.controllers = Controllers(self.cluster.controllers, self.trust)

    def name_of(self, given: str, everywhere: bool = False) -> str:
        """An object's name. A URL says which site; a path is on the only one, or `everywhere`."""
        sites, path = Sites(self.cluster.origins), viewer_path(given)
        if split_name(path)[0]:
            return path
        host = sites.known(urlsplit(given.strip()).netloc) if _URL.match(given.strip()) else ""
        return join_name(host or ("" if everywhere else sites.sole_host(path)), path)

    async def edges(self) -> list[View]:
        """With those that only the controller knows of. Parents come before their children."""
        edges = merge_edges(self.cluster, await ask_leader(self.controllers))
        parents = {edge["name"]: edge["parent"] for edge in edges}

        def depth(name: str | None) -> int:
            above: list[str] = []
            while name and name not in above:
                above.append(name)
                name = parents.get(name)
            return len(above)

        return sorted(edges, key=lambda edge: depth(edge["name"]))

    async def admin(self, edge: View, target: str, body: object = None, timeout: float = 3) -> Any:
        """`timeout` is for the edge's work. The time on the link is added to it."""
        if not edge["admin"]:
            raise Unreachable("it has no admin port")
        endpoint = Endpoint.parse(edge["admin"])
        # No way to the edge is likely to be longer than that by way of the controller.
        legs = self.controllers.round_trip, edge.get("control_round_trip")
        round_trip = None if None in legs else sum(filter(None, legs))
        connecting = first_answer_time(self.trust, round_trip, min(timeout, 3))
        timeout = first_answer_time(self.trust, round_trip, timeout)
        reply: Future[Any] = Future()

        def call() -> None:
            reply.set_running_or_notify_cancel()
            try:
                reply.set_result(
                    fetch_json(self.trust, endpoint, target, body, timeout, connecting)
                )
            except Exception as error:
                reply.set_exception(error)

        # Not a pool's thread, for which Ctrl-C would have to wait until a preload ends.
        threading.Thread(target=call, daemon=True).start()
        return await asyncio.wrap_future(reply)

    async def leader(self) -> Leader:
        """Waits out a failover, if there is a standby to take over."""
        started = time.monotonic()
        while not (leader := await self.controllers.leader()):
            standby = len(self.controllers.faults) < len(self.cluster.controllers)
            distance = 4 * (self.controllers.round_trip or 0)
            if time.monotonic() - started > (_FAILOVER + distance if standby else _RESTART):
                raise RunFailed(f"no controller leads: {self.controllers.why_no_leader()}")
            await asyncio.sleep(0.2)
        return leader


def operate(config: Path, work: Callable[[Remote], Awaitable[_T]]) -> _T:
    async def main() -> _T:
        remote = Remote(config)
        try:
            return await work(remote)
        finally:
            await remote.controllers.close()

    return asyncio.run(main())


def encode_target(text: str) -> str:
    """Percent-encodes what a player would, and leaves what is already encoded."""
    return quote(text, safe="/%?&=:@!$'()*+,;[]|", errors="surrogateescape")


def viewer_path(given: str) -> str:
    """The request target for a path, or for a URL that was copied from a player."""
    path = given.strip()
    if _URL.match(path):
        try:
            parts = urlsplit(path)
        except ValueError as error:
            raise BadInput(f"{given!r} is not a URL: {error}") from None
        path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    if not path.startswith("/"):
        raise BadInput(f'{given!r} is not a path; write it as viewers ask for it, as in "/a/b.mp4"')
    if len(path := encode_target(path)) > _LONGEST_PATH:
        raise BadInput(f"a path may have up to {_LONGEST_PATH} characters, not {len(path)}")
    return path
