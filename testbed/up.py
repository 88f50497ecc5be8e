"""`coopcache up`: runs a cluster file on this machine until it is told to stop."""

import os
import shutil
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from coopcache.errors import RunFailed
from coopcache.operate.check import ClusterFile, describe
from testbed.launcher import Launcher

_LONGEST_LOG = 16 * 1024**2


def up(
    file: ClusterFile,
    node: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Run only this node; may be repeated."),
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Do not show the daemons' logs.")] = False,
) -> None:
    """Run every node of a cluster file, and restart any that dies. Ctrl-C stops them all."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            # Setting an event inside a handler can deadlock with the wait that it interrupts.
            signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    launcher = Launcher(file, only=node or None, announce=_say, cancel=stop)
    logs = [_Log(launcher.log_file(each.name)) for each in launcher.cluster.nodes]
    try:
        with launcher:
            _greet(launcher)
            threading.Thread(target=_follow, args=[logs, quiet], daemon=True).start()
            stop.wait()
    except RunFailed:
        if not stop.is_set():
            raise


def _greet(launcher: Launcher) -> None:
    cluster, running = launcher.cluster, launcher.running
    names = [node.name for node in cluster.nodes if node.name in running]
    whole = len(names) == len(cluster.nodes)
    lines = [f"ready: {describe(cluster) if whole else ', '.join(names)}"]
    lines += [f"  {e.name}  {launcher.url(e.name)}" for e in cluster.edges if e.name in running]
    print(*lines, f"  logs and pid files are in {launcher.folder}", sep="\n", flush=True)


def _say(text: str) -> None:
    with suppress(OSError):
        print(text, file=sys.stderr, flush=True)


class _Log:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._shown = 0
        with suppress(OSError):
            self._shown = path.stat().st_size

    def news(self) -> bytes:
        """Whole lines written since the last call. A long file is moved to NAME.log.1."""
        with self._path.open("rb") as file:
            file.seek(min(self._shown, os.fstat(file.fileno()).st_size))
            start, text = file.tell(), file.read()
        text = text[: text.rfind(b"\n") + 1]
        self._shown = start + len(text)
        if self._shown > _LONGEST_LOG:
            # The daemon keeps the file open, so it is copied and emptied rather than renamed.
            shutil.copyfile(self._path, f"{self._path}.1")
            os.truncate(self._path, 0)
            self._shown = 0
        return text


def _follow(logs: list[_Log], quiet: bool) -> None:
    while True:
        for log in logs:
            with suppress(OSError):
                news = log.news()
                while news and not quiet:
                    news = news[os.write(sys.stderr.fileno(), news) :]
        time.sleep(0.25)
