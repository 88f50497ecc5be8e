"""Holds viewers back while the edge may have slept through a purge."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from functools import partial

# A purge gives up on an edge only after 3 s of silence or more, so no shorter pause can hide one.
_PAUSE = 2.5
_TICK = 0.5
# The first try after a pause may fail only because the old connection is dead.
_LEAST_TRYING = 1.0
# Unlike the monotonic clock, this one runs while the machine is suspended.
_clock = partial(time.clock_gettime, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
log = logging.getLogger(__name__)


class PurgeGate:
    """Shut from a start or a pause until the purge log is applied, or no leader answers.

    Whatever began before a pause proves nothing, so news carries the `pauses` of its beginning.
    """

    def __init__(self, on_pause: Callable[[], None]) -> None:
        self._pauses = 0
        self._patience = math.inf
        """How long a leader may take to answer after a pause."""
        self._on_pause = on_pause
        self._open = asyncio.Event()
        self._shut_at = _clock()
        self._awake_until = math.inf
        self._answered = False

    @property
    def pauses(self) -> int:
        self.look()
        return self._pauses

    def is_open(self) -> bool:
        """Reads the clock itself, since a request may be the first thing to run after a pause."""
        return self._open.is_set() and _clock() < self._awake_until

    async def opened(self) -> None:
        while not self.is_open():
            self.look()
            await self._open.wait()

    def arm(self) -> None:
        """From now on, a long time with no `look` is a pause."""
        self._awake_until = _clock() + _PAUSE

    async def watch(self) -> None:
        self.arm()
        while True:
            await asyncio.sleep(_TICK)
            self.look()

    def retire(self) -> None:
        """Nobody follows the controller any more."""
        self._awake_until = math.inf
        self._open.set()

    def leader_answered(self, patience: float) -> int:
        """Viewers now wait for the end of the log, however long it is. Returns `pauses`."""
        pauses = self.pauses
        self._answered, self._patience = True, patience
        return pauses

    def caught_up(self, pauses: int) -> None:
        if pauses == self.pauses:
            self._open.set()

    def attempt_failed(self, pauses: int) -> None:
        self._answered = False
        if pauses == self.pauses and _clock() - self._shut_at > _LEAST_TRYING:
            self._open.set()

    def look(self) -> None:
        now = _clock()
        if now >= self._awake_until:
            paused = now - self._awake_until + _PAUSE
            log.warning("stood still for up to %.1f s; asking for any purges of that time", paused)
            self._pauses, self._shut_at, self._answered = self._pauses + 1, now, False
            self._open.clear()
            self._on_pause()
        elif not self._answered and now - self._shut_at > self._patience:
            self._open.set()
        if self._awake_until < math.inf:
            self._awake_until = now + _PAUSE
