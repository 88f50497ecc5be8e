"""`coopcache up`: runs a cluster file on this machine until it is told to stop."""

import asyncio
import math
import signal
import sys
import threading
from contextlib import suppress
from functools import partial
from typing import Annotated

import typer

from coopcache.errors import CommandError, RunFailed
from coopcache.operate.check import ClusterFile, describe
from coopcache.process import systemd
from coopcache.process.daemon import Background
from coopcache.process.signals import Signals, ignore_all
from testbed.launcher import Launcher
from testbed.log_follower import LogFollower

# After the edges' drain: for them, the other daemons and Redis to stop in turn.
_CLEAN_UP = 30.0


def up(
    file: ClusterFile,
    node: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Run only this node; may be repeated."),
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Do not show the daemons' logs.")] = False,
) -> None:
    """Run every node of a cluster file, and restart any that dies. Ctrl-C stops them all."""
    systemd.take_socket()
    cancel = threading.Event()
    launcher = Launcher(file, only=node or None, announce=_say, cancel=cancel, last_drain=math.inf)
    try:
        asyncio.run(_run(launcher, cancel, LogFollower(launcher, quiet)))
    except RunFailed:
        if not cancel.is_set():
            raise
    finally:
        ignore_all()


async def _run(launcher: Launcher, cancel: threading.Event, logs: LogFollower) -> None:
    """The launcher blocks, so it works in threads while this one hears signals."""
    signals, tasks = Signals(), Background()
    tasks.spawn(_pass_on(signals.stop, cancel))
    tasks.spawn(_pass_on(signals.hurry, launcher.hurry))
    await asyncio.to_thread(launcher.__enter__)
    try:
        signals.on_reopen = partial(launcher.signal_nodes, signal.SIGUSR1)
        _greet(launcher)
        systemd.ready()
        threading.Thread(target=logs.follow, daemon=True).start()
        while await signals.next_reload():
            await asyncio.to_thread(_reload, launcher)
        systemd.stopping(launcher.cluster.limits.drain_timeout + _CLEAN_UP)
    finally:
        await asyncio.to_thread(launcher.__exit__)


async def _pass_on(heard: asyncio.Event, told: threading.Event) -> None:
    await heard.wait()
    told.set()


def _reload(launcher: Launcher) -> None:
    try:
        started, stopped = launcher.reload()
    except (CommandError, OSError) as error:
        news = f"the reload failed: {error}"
    else:
        changes = [*(f"started {name}" for name in started), *(f"stopped {n}" for n in stopped)]
        news = "; ".join(["reloaded", *changes])
    _say(news)
    systemd.status(news)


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
