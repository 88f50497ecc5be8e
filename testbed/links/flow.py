"""One direction of a relayed connection: read at the link's pace, written after its delay."""

import asyncio
import socket
import struct
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import cast

from testbed.links.lane import LARGEST_TURN, Lane, round_trip, turn

# A sender may book this far ahead, which keeps the link busy although timers fire late.
_QUEUE = 0.02
_TIMER_STEP = 0.001
_BUFFER = memoryview(bytearray(LARGEST_TURN))


class _End(Enum):
    FINISHED = auto()
    BROKEN = auto()


@dataclass
class Tripwire:
    """The first flow to carry the marker loses it, and everything after it."""

    marker: bytes | None = None


class Flow(asyncio.BufferedProtocol):
    """What one socket sends, on its way to the socket of the `reverse` flow."""

    reverse: "Flow"
    transport: asyncio.Transport

    def __init__(self, lanes: Sequence[Lane], tripwire: Tripwire | None = None) -> None:
        self._lanes, self._tripwire, self._tripped = lanes, tripwire or Tripwire(), False
        self._loop = asyncio.get_running_loop()
        self._travelling: deque[tuple[float, bytes | _End]] = deque()
        self._arrival: asyncio.TimerHandle | None = None
        self._held = True
        self._queued = self._receiver_full = self._ended = self._finished = False

    def hold(self, held: bool) -> None:
        """While held, nothing passes and nothing is lost."""
        self._held = held
        self._pace()
        if not self._arrival:
            self._deliver()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return _BUFFER[: turn(self._lanes)]

    def buffer_updated(self, nbytes: int) -> None:
        now = time.monotonic()
        left = max([now, *(lane.book(nbytes, now) for lane in self._lanes)])
        if left - now > _QUEUE:
            self._queued = True
            self._loop.call_later(left - now - _QUEUE, self._take_turn)
        if not self._tripped:
            self._send(self._before_marker(bytes(_BUFFER[:nbytes])), left)
        self._pace()

    def eof_received(self) -> bool:
        self._ended = True
        self._send(_End.FINISHED, time.monotonic())
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self._ended = True
        if exc:
            self._send(_End.BROKEN, time.monotonic())

    def pause_writing(self) -> None:
        self.reverse._receiver_full = True
        self.reverse._pace()

    def resume_writing(self) -> None:
        self.reverse._receiver_full = False
        self.reverse._pace()

    def _before_marker(self, data: bytes) -> bytes:
        if (marker := self._tripwire.marker) is None or marker not in data:
            return data
        self._tripwire.marker, self._tripped = None, True
        return data.partition(marker)[0]

    def _take_turn(self) -> None:
        self._queued = False
        self._pace()

    def _pace(self) -> None:
        if self._ended or self.transport.is_closing():
            return
        if self._held or self._queued or self._receiver_full:
            self.transport.pause_reading()
        else:
            self.transport.resume_reading()

    def _send(self, item: bytes | _End, left: float) -> None:
        self._travelling.append((left + round_trip(self._lanes) / 2, item))
        if not self._arrival:
            self._deliver()

    def _deliver(self) -> None:
        self._arrival = None
        while self._travelling and not self._held:
            due, item = self._travelling[0]
            if (wait := due - time.monotonic()) > _TIMER_STEP / 2:
                self._arrival = self._loop.call_later(max(wait, _TIMER_STEP), self._deliver)
                return
            self._travelling.popleft()
            if not self.reverse.transport.is_closing():
                self._hand_over(item, self.reverse.transport)

    def _hand_over(self, item: bytes | _End, receiver: asyncio.Transport) -> None:
        if isinstance(item, bytes):
            receiver.write(item)
        elif item is _End.BROKEN:
            reset_on_close(receiver.get_extra_info("socket"))
            receiver.close()
        elif self.reverse._finished:
            receiver.close()
            self.transport.close()
        else:
            self._finished = True
            receiver.write_eof()


def reset_on_close(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
