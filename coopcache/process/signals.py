"""What signals mean to a daemon, and to `up`."""

import asyncio
import logging
import os
import signal
from collections.abc import Callable
from contextlib import suppress

_ORDERS = (signal.SIGHUP, signal.SIGUSR1)
_ALL = (signal.SIGINT, signal.SIGTERM, *_ORDERS)
log = logging.getLogger(__name__)


def hold_orders() -> None:
    """Until `Signals` takes them: one that came during start-up would kill the process."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _ORDERS)


def ignore_all() -> None:
    for number in _ALL:
        signal.signal(number, signal.SIG_IGN)


class Signals:
    def __init__(self) -> None:
        self.stop = asyncio.Event()
        self.hurry = asyncio.Event()
        """A second SIGTERM or SIGINT: wait for nobody."""
        self.reload = asyncio.Event()
        self.on_reopen: Callable[[], None] = lambda: None
        self._had_terminal = os.isatty(2)
        self._log_files = _redirections()
        handlers = (self._end, self._end, self._hang_up, self._reopen)
        for number, handler in zip(_ALL, handlers, strict=True):
            asyncio.get_running_loop().add_signal_handler(number, handler)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _ORDERS)

    async def next_reload(self) -> bool:
        """Waits for a SIGHUP. False once it is time to stop."""
        await first_of(self.stop, self.reload)
        self.reload.clear()
        return not self.stop.is_set()

    def _end(self) -> None:
        (self.hurry if self.stop.is_set() else self.stop).set()

    def _hang_up(self) -> None:
        # A terminal that closes sends the same signal, and leaves nobody to press Ctrl-C.
        (self.stop if self._had_terminal and not os.isatty(2) else self.reload).set()

    def _reopen(self) -> None:
        for descriptor, path in self._log_files.items():
            try:
                with open(path, "ab") as file:
                    os.dup2(file.fileno(), descriptor)
            except OSError as error:
                log.error("cannot reopen %s: %s", path, error.strerror)
        self.on_reopen()


async def first_of(*events: asyncio.Event) -> None:
    waits = [asyncio.create_task(event.wait()) for event in events]
    try:
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for wait in waits:
            wait.cancel()


def _redirections() -> dict[int, str]:
    """The files to which standard output and error go, by the names that they have now."""
    files = {}
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.isfile(path := os.readlink(f"/proc/self/fd/{descriptor}")):
                files[descriptor] = path
    return files
