"""The kernel's queue of bytes for one client: how long it is, and how long it may be."""

import fcntl
import socket
import struct
import termios
from contextlib import suppress
from functools import cache
from pathlib import Path


def unsent(descriptor: int) -> int:
    """Bytes that the client has not acknowledged, or 0 where that cannot be told."""
    try:
        count: int = struct.unpack("i", fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))[0]
    except OSError:
        return 0
    return count


def widen(connection: socket.socket) -> bool:
    """Doubles a buffer that Linux has tuned up to its ceiling. True once no more can be done.

    Only a fast client gets there, and a segment of several MiB can then be handed over at once.
    """
    ceiling = _ceiling()
    if ceiling and connection.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) < ceiling:
        return False
    if ceiling:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, ceiling)
    return True


@cache
def _ceiling() -> int:
    """Zero unless net.core.wmem_max lets a program ask for as much, which Linux then doubles."""
    with suppress(OSError, ValueError, IndexError), socket.socket() as probe:
        ceiling = int(Path("/proc/sys/net/ipv4/tcp_wmem").read_text().split()[2])
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, ceiling)
        if probe.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) == 2 * ceiling:
            return ceiling
    return 0
