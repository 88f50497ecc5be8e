"""Passes TCP connections across links."""

import asyncio
import socket
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

from coopcache.config import Endpoint
from coopcache.process.daemon import Background, bind
from testbed.links.callers import Address, Caller, who_called
from testbed.links.flow import Flow, Tripwire, reset_on_close
from testbed.links.lane import Lane, round_trip
from testbed.links.link import Link

_SOCKET_BUFFER, _SEGMENT = 64 * 1024, 1448


class Way(NamedTuple):
    """The links that a connection crosses: out from the caller's site, and into the callee's."""

    out: Sequence[str] = ()
    into: Sequence[str] = ()


@dataclass(frozen=True)
class Route:
    """What happens to connections to one port."""

    target: Address
    way: Way = field(default_factory=Way)
    ways: Mapping[str, Way] = field(default_factory=dict)
    """For the callers that have a way of their own."""
    owner: str | None = None


class Carried(NamedTuple):
    """Bytes, as seen from the site that the link belongs to."""

    sent: int
    received: int


class Relay:
    def __init__(self) -> None:
        self._lanes: dict[str, tuple[Lane, Lane]] = {}
        self._callers: dict[str, Caller] = {}
        self._cut: set[str] = set()
        self._ends: WeakKeyDictionary[Flow, set[str | None]] = WeakKeyDictionary()
        self._tripwires: defaultdict[str | None, Tripwire] = defaultdict(Tripwire)
        self._tasks = Background()

    def set(self, name: str, link: Link) -> None:
        for lane in self._lanes.setdefault(name, (Lane(link), Lane(link))):
            lane.link = link

    def carried(self) -> dict[str, Carried]:
        return {
            name: Carried(outward.carried, inward.carried)
            for name, (outward, inward) in self._lanes.items()
        }

    def know(self, name: str, caller: Caller) -> None:
        self._callers[name] = caller

    def cut(self, name: str, is_cut: bool) -> None:
        (self._cut.add if is_cut else self._cut.discard)(name)
        for flow, ends in list(self._ends.items()):
            flow.hold(not self._cut.isdisjoint(ends))

    def arm(self, owner: str, marker: bytes) -> None:
        self._tripwires[owner].marker = marker

    def has_tripped(self, owner: str) -> bool:
        return self._tripwires[owner].marker is None

    def listen(self, port: int, route: Route) -> None:
        listener = _narrowed(bind(Endpoint("127.0.0.1", port), "a link"))
        asyncio.get_running_loop().add_reader(listener, self._accept, listener, route)

    def _accept(self, listener: socket.socket, route: Route) -> None:
        near, source = listener.accept()
        callers = {name: self._callers[name] for name in route.ways}
        caller = who_called(callers, source, near.getsockname()) if callers else None
        self._tasks.spawn(self._connect(near, caller, route))

    async def _connect(self, near: socket.socket, caller: str | None, route: Route) -> None:
        out, into = route.ways[caller] if caller else route.way
        pairs = [*(self._lanes[name] for name in out), *(self._lanes[name][::-1] for name in into)]
        forth, back = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        loop, far = asyncio.get_running_loop(), _narrowed(socket.socket())
        await asyncio.sleep(round_trip(forth))
        try:
            await loop.sock_connect(far, route.target)
        except OSError:
            reset_on_close(near)
            near.close()
            far.close()
            return
        request, reply = Flow(forth), Flow(back, self._tripwires[route.owner])
        request.reverse, reply.reverse = reply, request
        await loop.connect_accepted_socket(lambda: request, near)
        await loop.connect_accepted_socket(lambda: reply, far)
        # Whoever is not a known caller is an observer, and is never cut off.
        ends = {caller, route.owner} if caller else set()
        for flow in (request, reply):
            self._ends[flow] = ends
            flow.hold(not self._cut.isdisjoint(ends))


def _narrowed(connection: socket.socket) -> socket.socket:
    """With loopback's 64 KiB segments, the other end's kernel would take megabytes at once."""
    connection.setblocking(False)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER // 2)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER)
    return connection
