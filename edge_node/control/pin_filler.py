"""Fills the objects that QoS rules pin on this edge, ahead of demand."""

import asyncio
import logging
import time
from contextlib import suppress

from coopcache.errors import CommandError
from coopcache.model.planning import Title
from edge_node.control.host import EdgeHost, Gone

_RECHECK = 30.0
_LONGEST_RETRY = 300.0
log = logging.getLogger(__name__)


class PinFiller:
    def __init__(self, host: EdgeHost) -> None:
        self._host = host
        self._wake = asyncio.Event()
        self._due: dict[str, float] = {}
        self._delays: dict[str, float] = {}
        self._lengths: dict[str, int] = {}

    def titles(self) -> dict[str, Title]:
        """The lengths found since the last call. The planner knows no other for an unasked pin."""
        lengths, self._lengths = self._lengths, {}
        return {key: Title(0, length) for key, length in lengths.items()}

    def pins_changed(self) -> None:
        self._wake.set()

    def recheck(self) -> None:
        self._due = {}
        self._wake.set()

    async def run(self) -> None:
        while True:
            self._wake.clear()
            pins = self._host.plan.pins
            due = self._due = {key: self._due.get(key, 0) for key in pins}
            self._delays = {key: delay for key, delay in self._delays.items() if key in due}
            for key in sorted(pins, key=due.__getitem__):
                if due[key] > time.monotonic() or self._wake.is_set():
                    break
                due[key] = await self._fill(key) + time.monotonic()
            pause = min(due.values()) - time.monotonic() if due else None
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._wake.wait()

    async def _fill(self, key: str) -> float:
        """Returns the time until the object is to be looked at again."""
        try:
            self._lengths[key] = await self._host.preload(key, 0, {})
        except Exception as error:
            if isinstance(error, Gone):
                # Otherwise the planner would keep its room from other objects for ever.
                self._lengths[key] = 0
            if key not in self._delays:
                trace = not isinstance(error, CommandError)
                log.warning("cannot fill a pinned object: %s", error, exc_info=trace)
            self._delays[key] = min(2 * self._delays.get(key, 0.5), _LONGEST_RETRY)
            return self._delays[key]
        self._delays.pop(key, None)
        return _RECHECK
