"""Which of an origin's servers are down. They are tried last, until a probe finds them well."""

import logging
import time
from collections.abc import Awaitable, Callable

from coopcache.origins.calls import Call, Server
from coopcache.process.daemon import Background

log = logging.getLogger(__name__)
_PROBE_EVERY = 1.0


class Failover:
    def __init__(self, is_well: Callable[[Call], Awaitable[bool]]) -> None:
        self._is_well = is_well
        self._down: dict[Server, float] = {}
        """When each may next be probed."""
        self._probes = Background()

    async def close(self) -> None:
        await self._probes.close()

    def in_order(self, calls: list[Call]) -> list[Call]:
        """Probes run beside requests, so that no viewer waits to learn that a server is dead."""
        if len(calls) == 1 or not self._down:
            return calls
        for call in calls:
            if self._down.get(call.server, float("inf")) <= time.monotonic():
                self._down[call.server] = float("inf")
                self._probes.spawn(self._probe(call))
        return sorted(calls, key=lambda call: call.server in self._down)

    def failed(self, server: Server) -> None:
        self._down.setdefault(server, time.monotonic() + _PROBE_EVERY)

    def answered(self, server: Server) -> None:
        if self._down.pop(server, None) is not None:
            log.info("%s has recovered", server.authority)

    async def _probe(self, call: Call) -> None:
        if await self._is_well(call):
            self.answered(call.server)
        elif call.server in self._down:
            self._down[call.server] = time.monotonic() + _PROBE_EVERY
