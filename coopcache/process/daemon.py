"""What every daemon does alike: logs, signals and listening ports."""

import asyncio
import errno
import logging
import os
import resource
import socket
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer
import uvloop

from coopcache.config import Endpoint, NodeConfig
from coopcache.errors import BadInput
from coopcache.process import systemd
from coopcache.process.signals import Signals, ignore_all
from coopcache.text.output import printable

ConfigOption = Annotated[Path, typer.Option(metavar="FILE", help="The cluster file.")]
NodeOption = Annotated[str, typer.Option(metavar="NAME", help="Which node of the file to run.")]
_LAST_WORDS = 1.0
log = logging.getLogger(__name__)


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def run_daemon(name: str, level: str, serve: Callable[[Signals], Awaitable[None]]) -> None:
    systemd.take_socket()
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine(f"%(asctime)s %(levelname)s {name}: %(message)s"))
    logging.basicConfig(level=level.upper(), handlers=[handler])
    allow_most_files()

    async def main() -> None:
        signals = Signals()
        ending = asyncio.create_task(_end_when_hurried(signals))
        await serve(signals)
        ending.cancel()
        log.info("stopped")

    uvloop.run(main())
    ignore_all()


def allow_most_files() -> None:
    """The usual 1,024 are too few for an edge's viewers, and for a large cluster's edges."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        wanted = 2**20 if most == resource.RLIM_INFINITY else most
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))


async def _end_when_hurried(signals: Signals) -> None:
    await signals.hurry.wait()
    await asyncio.sleep(_LAST_WORDS)
    log.warning("stopped without cleaning up")
    os._exit(0)


def listen(node: NodeConfig, key: str) -> socket.socket:
    """Binds the port that `key` names in a node's table."""
    return bind(node.bound(node.endpoints()[key]), f"{node.name}'s {key}")


def bind(endpoint: Endpoint, owner: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
    try:
        return socket.create_server((endpoint.host, endpoint.port), family=family, backlog=4096)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            cause = "the port is already in use; stop what holds it, or choose another"
        else:
            cause = f"{error.strerror}; choose an address of this machine that you may bind"
        raise BadInput(f"cannot listen on {endpoint} ({owner}): {cause}") from None


class Background:
    """Owns tasks that nobody awaits, so that their failures are logged and they end with us."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    async def close(self) -> None:
        for task in list(self._tasks):
            task.cancel()
        with suppress(asyncio.CancelledError):
            await asyncio.gather(*self._tasks, return_exceptions=True)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)
