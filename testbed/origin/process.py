"""An origin in a process of its own, for the demo, benchmarks and tests."""

import http.client
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from coopcache.errors import RunFailed
from coopcache.process.children import Children, stop_all
from testbed.origin.server import STATS_PATH, Stats
from testbed.ports import free_ports

_START_SECONDS = 120


@dataclass(frozen=True)
class RunningOrigin:
    port: int
    pid: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def stats(self) -> Stats:
        try:
            with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)) as link:
                link.request("GET", STATS_PATH)
                return Stats(**json.load(link.getresponse()))
        except OSError as error:
            raise RunFailed(f"the origin at {self.url} does not answer: {error}") from None


@contextmanager
def running_origin(folder: Path | None = None, *options: str) -> Iterator[RunningOrigin]:
    """`options` are further arguments of `coopcache origin`."""
    [port] = free_ports(1)
    command = [sys.executable, "-P", "-m", "coopcache", "origin", "--listen", str(port), *options]
    if folder:
        command.append(f"--folder={folder}")
    with closing(Children()) as children, tempfile.NamedTemporaryFile("r") as log:
        process = children.spawn(command, Path(log.name))
        try:
            origin = RunningOrigin(port, process.pid)
            deadline = time.monotonic() + _START_SECONDS
            while not _answers(origin):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RunFailed(f"the origin did not start: {log.read().strip()}")
                time.sleep(0.02)
            yield origin
        finally:
            stop_all([process])


def _answers(origin: RunningOrigin) -> bool:
    try:
        origin.stats()
    except RunFailed:
        return False
    return True
