"""Child processes that cannot outlive their parent, even one killed with SIGKILL."""

import fcntl
import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

# The guard leads the children's process group. Its input closes when the parent ends, however
# that happens. Unlike PR_SET_PDEATHSIG this reaches grandchildren, and needs no code after fork.
_GUARD = "trap '' HUP INT TERM; read _; kill -s TERM 0; kill -s CONT 0; sleep 2; kill -s KILL 0"
_POLL = 0.1


class Children:
    def __init__(self) -> None:
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )

    def spawn(
        self,
        command: Sequence[str],
        log: Path,
        cwd: Path | None = None,
        locks: Sequence[IO[bytes]] = (),
    ) -> "subprocess.Popen[bytes]":
        """The child shares `locks`, which then stay taken for as long as it lives."""
        with log.open("ab") as output:
            return subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=cwd,
                pass_fds=[lock.fileno() for lock in locks],
                process_group=self._guard.pid,
            )

    def close(self) -> None:
        """Kills whatever still runs."""
        if self._guard.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guard.pid, signal.SIGKILL)
            self._guard.communicate()


def stop_all(
    processes: Sequence["subprocess.Popen[bytes]"],
    patience: float = 10,
    hurried: Callable[[], bool] = lambda: False,
) -> None:
    """SIGTERM; another once `hurried`; SIGKILL when patience runs out."""
    deadline = time.monotonic() + patience
    for process in processes:
        process.terminate()
        process.send_signal(signal.SIGCONT)
    while left := [process for process in processes if process.poll() is None]:
        with suppress(subprocess.TimeoutExpired):
            left[0].wait(_POLL)
        for process in left:
            if time.monotonic() > deadline:
                process.kill()
            elif hurried():
                process.terminate()


def try_lock(path: Path) -> IO[bytes] | None:
    """An exclusive lock that lasts until the file is closed, or None if another has it."""
    file = path.open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file
