"""Tells when a full socket has room again.

The event loop would tell only while it had bytes of its own to write, and ours go out by sendfile.
"""

import asyncio
import logging
import select
from collections.abc import Callable

log = logging.getLogger(__name__)
_AT_ONCE = 32


class RoomWatch:
    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._waiting: dict[int, Callable[[], None]] = {}
        asyncio.get_running_loop().add_reader(self._epoll.fileno(), self._tell)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._epoll.fileno())
        self._epoll.close()

    def watch(self, descriptor: int, on_room: Callable[[], None]) -> None:
        """Calls back once. Closing the socket takes it out of the kernel's list."""
        self._waiting[descriptor] = on_room
        try:
            self._epoll.modify(descriptor, select.EPOLLOUT | select.EPOLLONESHOT)
        except FileNotFoundError:
            self._epoll.register(descriptor, select.EPOLLOUT | select.EPOLLONESHOT)

    def forget(self, descriptor: int, on_room: Callable[[], None]) -> None:
        # The number may already belong to a newer connection.
        if self._waiting.get(descriptor) == on_room:
            del self._waiting[descriptor]

    def _tell(self) -> None:
        for descriptor, _ in self._epoll.poll(0, _AT_ONCE):
            if on_room := self._waiting.pop(descriptor, None):
                try:
                    on_room()
                except Exception:
                    # The other sockets would never be told again.
                    log.exception("a reply could not be continued")
