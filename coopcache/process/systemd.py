"""Tells systemd how a service is doing (sd_notify). Under any other supervisor it does nothing."""

import os
import socket
from contextlib import suppress
from functools import cache


@cache
def take_socket() -> str | None:
    """Takes the address out of the environment, so that no child speaks for the service."""
    address = os.environ.pop("NOTIFY_SOCKET", None)
    return f"\0{address[1:]}" if address and address.startswith("@") else address


def ready() -> None:
    _notify("READY=1")


def stopping(seconds: float = 0) -> None:
    """With `seconds`, systemd waits at least that long, whatever the unit says."""
    _notify(f"STOPPING=1\nEXTEND_TIMEOUT_USEC={round(seconds * 1e6)}")


def status(text: str) -> None:
    """One line for `systemctl status`."""
    _notify(f"STATUS={' '.join(text.split())}")


def _notify(message: str) -> None:
    if address := take_socket():
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
            line.sendto(message.encode(errors="replace"), socket.MSG_DONTWAIT, address)
