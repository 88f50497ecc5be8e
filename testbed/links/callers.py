"""Finds who made a loopback connection, since daemons all dial from the same address."""

import os
import socket
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

Address = tuple[str, int]
Caller = Path | str
"""The file that holds its process ID, or a source address that it alone uses."""

# From linux/netlink.h and linux/inet_diag.h. Reading /proc/net/tcp would take a thousand times
# as long.
_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, _REQUEST, _ANY = 4, 20, 1, 2**32 - 1
_INODE_AT = 84


def who_called(callers: Mapping[str, Caller], source: Address, target: Address) -> str | None:
    for name, caller in callers.items():
        if caller == source[0]:
            return name
    wanted = f"socket:[{_inode(source, target)}]"
    for name, caller in callers.items():
        if isinstance(caller, Path):
            with suppress(OSError):
                if wanted in _open_files(int(caller.read_text())):
                    return name
    return None


def _inode(source: Address, target: Address) -> int:
    """Zero if the socket has been closed."""
    query = struct.pack("=BBxxI", socket.AF_INET, socket.IPPROTO_TCP, _ANY)
    hosts = socket.inet_aton(source[0]), socket.inet_aton(target[0])
    query += struct.pack("!HH16s16sIII", source[1], target[1], *hosts, 0, _ANY, _ANY)
    header = struct.pack("=IHHII", 16 + len(query), _SOCK_DIAG_BY_FAMILY, _REQUEST, 0, 0)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(header + query)
        reply = kernel.recv(4096)
    found = struct.unpack_from("=H", reply, 4)[0] == _SOCK_DIAG_BY_FAMILY
    return int(struct.unpack_from("=I", reply, _INODE_AT)[0]) if found else 0


def _open_files(pid: int) -> Iterator[str]:
    folder = os.open(f"/proc/{pid}/fd", os.O_RDONLY)
    try:
        for descriptor in reversed(os.listdir(folder)):
            try:
                yield os.readlink(descriptor, dir_fd=folder)
            except FileNotFoundError:
                continue
    finally:
        os.close(folder)
