"""Links for IP packets, between pairs of TUN devices. The kernel's own TCP runs across them."""

import asyncio
import fcntl
import os
import random
import struct
import time
from collections import deque
from contextlib import suppress

from coopcache.errors import RunFailed
from testbed.links.lane import Lane
from testbed.links.link import Link
from testbed.links.worker import serve

# From linux/if_tun.h. With segmentation offload one read brings a run of packets, which lets
# Python keep up with 500 Mbit/s.
_SET_INTERFACE, _SET_OFFLOAD = 0x400454CA, 0x400454D0
_TUN, _NO_PACKET_INFO, _WITH_OFFLOAD_HEADER = 0x1, 0x1000, 0x4000
_CHECKSUMS, _TCP4_SEGMENTS = 0x1, 0x2
_OFFLOAD_HEADER = struct.Struct("=4xH4x")
_LARGEST_READ, _READS_A_TURN = 2**17, 64
_SHORTEST_QUEUE = 0.05
_TIMER_STEP = 0.001
_IPV4, _TCP = 4, 6


class _Direction:
    """A drop-tail queue of one round trip, then the link's rate, then its delay."""

    def __init__(self, source: int, sink: int, link: Link, loss: float, seed: str) -> None:
        self.lane, self.payload = Lane(link), 0
        self._source, self._sink, self._loss = source, sink, loss
        self._chance = random.Random(seed)
        self._travelling: deque[tuple[float, bytes]] = deque()
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(source, self._read)

    def _read(self) -> None:
        with suppress(BlockingIOError):
            for _ in range(_READS_A_TURN):
                self._send(os.read(self._source, _LARGEST_READ), time.monotonic())

    def _send(self, run: bytes, now: float) -> None:
        link, (packets, headers, payload) = self.lane.link, _measure(run)
        is_full = self.lane.free_at - now > max(link.round_trip, _SHORTEST_QUEUE)
        if is_full or self._chance.random() > (1 - self._loss) ** packets:
            return
        self.payload += payload
        left = self.lane.book(packets * headers + payload, now)
        self._travelling.append((left + link.round_trip / 2, run))
        if len(self._travelling) == 1:
            self._deliver()

    def _deliver(self) -> None:
        while self._travelling:
            if (wait := self._travelling[0][0] - time.monotonic()) > _TIMER_STEP / 2:
                self._loop.call_later(max(wait, _TIMER_STEP), self._deliver)
                return
            # A device that is not up yet refuses it.
            with suppress(OSError):
                os.write(self._sink, self._travelling.popleft()[1])


class Wires:
    def __init__(self) -> None:
        self._ways: dict[str, tuple[_Direction, _Direction]] = {}

    def lay(self, name: str, far_name: str, link: Link, loss: float) -> None:
        """Makes both devices in this process's namespace. They go when it ends."""
        near, far = _device(name), _device(far_name)
        outward = _Direction(near, far, link, loss, name)
        self._ways[name] = outward, _Direction(far, near, link, loss, far_name)

    def set(self, name: str, link: Link) -> None:
        for way in self._ways[name]:
            way.lane.link = link

    def received(self, name: str) -> int:
        """TCP payload that came toward the near device."""
        return self._ways[name][1].payload


def _measure(run: bytes) -> tuple[int, int, int]:
    """The number of packets, the size of each one's headers, and their payload in all."""
    [segment], start = _OFFLOAD_HEADER.unpack_from(run), _OFFLOAD_HEADER.size
    if run[start] >> 4 != _IPV4 or run[start + 9] != _TCP:
        return 1, len(run) - start, 0
    ip = 4 * (run[start] & 0xF)
    headers = ip + 4 * (run[start + ip + 12] >> 4)
    payload = len(run) - start - headers
    return -(-payload // segment) if segment else 1, headers, payload


def _device(name: str) -> int:
    try:
        device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        flags = _TUN | _NO_PACKET_INFO | _WITH_OFFLOAD_HEADER
        fcntl.ioctl(device, _SET_INTERFACE, struct.pack("16sH22x", name.encode(), flags))
        fcntl.ioctl(device, _SET_OFFLOAD, _CHECKSUMS | _TCP4_SEGMENTS)
    except OSError as error:
        raise RunFailed(f"real TCP needs /dev/net/tun: {error.strerror}") from None
    return device


if __name__ == "__main__":
    serve(Wires())
