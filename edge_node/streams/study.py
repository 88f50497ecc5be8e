"""Reads playlists in the background, a moment at a time, and with a bounded share of the core."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Iterator

from coopcache.process.daemon import Background
from edge_node.streams.compression import Text
from edge_node.streams.order import LARGEST_READ, Base, Order

_MOST_AT_ONCE = 16
_TURN = 0.002
_REST_FOR_WORK = 9
_MOST_REMEMBERED = 1024
_AGAIN_AFTER = 30.0
"""What a playlist taught may have been pushed out since."""


class Study:
    def __init__(self, order: Order, tasks: Background) -> None:
        self._order, self._tasks = order, tasks
        self._readings: set[str] = set()
        self._begun: OrderedDict[tuple[str, int], float] = OrderedDict()

    def add(self, text: Text, base: Base) -> None:
        """Skips a version that comes while the last is being read: another will follow."""
        name, now = base.target.key.partition("?")[0], time.monotonic()
        version = name, text.digest
        if name in self._readings or len(self._readings) >= _MOST_AT_ONCE:
            return
        if len(text.plain) > LARGEST_READ or now < self._begun.get(version, 0):
            return
        self._begun[version] = now + _AGAIN_AFTER
        if len(self._begun) > _MOST_REMEMBERED:
            self._begun.popitem(last=False)
        self._readings.add(name)
        self._tasks.spawn(self._read(name, self._order.learn(text.plain, base)))

    async def _read(self, name: str, steps: Iterator[None]) -> None:
        """Each rests for longer the more there are, so that together they keep to their share."""
        try:
            unfinished = True
            while unfinished:
                began = time.thread_time()
                unfinished = _work_until(steps, began + _TURN)
                worked = time.thread_time() - began
                await asyncio.sleep(_REST_FOR_WORK * worked * len(self._readings))
        finally:
            self._readings.remove(name)


def _work_until(steps: Iterator[None], end: float) -> bool:
    return any(time.thread_time() > end for _ in steps)
