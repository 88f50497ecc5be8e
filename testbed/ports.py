"""Free loopback ports for clusters that are made on the spot."""

import socket
from contextlib import ExitStack


def free_ports(count: int) -> list[int]:
    """Ports that the kernel will not hand to anyone else for about a minute.

    Each is left in TIME_WAIT, which keeps it out of automatic assignment but still lets a
    listener with SO_REUSEADDR take it.
    """
    ports = []
    for _ in range(count):
        with ExitStack() as stack:
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            stack.enter_context(socket.create_connection(listener.getsockname()))
            listener.accept()[0].close()
            ports.append(listener.getsockname()[1])
    return ports
