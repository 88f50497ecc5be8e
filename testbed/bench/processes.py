"""CPU time, memory and cores of a server's processes, from /proc."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from coopcache.errors import RunFailed


def require_linux() -> None:
    if not Path("/proc/self/stat").exists():
        raise RunFailed("this benchmark reads CPU time and memory from /proc; run it on Linux")


def program(name: str, package: str) -> str:
    found = shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin")
    if found is None:
        raise RunFailed(f"this benchmark needs {name}; on Debian, apt-get install {package}")
    return found


def family(pid: int) -> list[int]:
    """A process and its descendants."""
    parents = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            parents[int(folder.name)] = int(_stat(int(folder.name))[1])
    found = [pid]
    for member in found:
        found += [child for child, parent in parents.items() if parent == member]
    return found


def cpu_seconds(*pids: int) -> float:
    """User and system time, over all threads. A child that has ended counts in its parent."""
    seconds = 0.0
    for pid in pids:
        with suppress(OSError):
            # The clock that clock_getcpuclockid(3) names; /proc rounds to 10 ms.
            seconds += time.clock_gettime(~pid << 3 | 2)
            seconds += sum(map(int, _stat(pid)[13:15])) / os.sysconf("SC_CLK_TCK")
    return seconds


def stolen_seconds() -> float:
    """For how long a hypervisor has kept the machine's cores waiting, on average."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


def loopback_bytes() -> int:
    """Of all packets so far, with their IP and TCP headers, whoever sent them."""
    return int(Path("/proc/net/dev").read_text().partition(" lo:")[2].split()[0])


def title(pid: int) -> str:
    return Path(f"/proc/{pid}/cmdline").read_text(errors="replace")


def resident_bytes(*pids: int, peak: bool = False) -> int:
    wanted = "VmHWM:" if peak else "VmRSS:"
    lines = (line for pid in pids for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith(wanted))


def private_bytes(*pids: int) -> int:
    """Leaves out the pages of files, which the kernel takes back when it likes."""
    lines = []
    for pid in pids:
        with suppress(OSError):
            lines += Path(f"/proc/{pid}/status").read_text().splitlines()
    wanted = ("RssAnon:", "VmSwap:")
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith(wanted))


def open_files(*pids: int) -> list[str]:
    """What each descriptor refers to."""
    files = []
    for link in (link for pid in pids for link in Path(f"/proc/{pid}/fd").glob("*")):
        with suppress(OSError):
            files.append(os.readlink(link))
    return files


def pin(core: int, *pids: int) -> None:
    for pid in pids:
        for thread in Path(f"/proc/{pid}/task").iterdir():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), {core})


@contextmanager
def server_core() -> Iterator[int]:
    """A core for the server alone. This process and those that it starts keep to the others."""
    require_linux()
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores - {min(cores)} or cores)
    try:
        yield min(cores)
    finally:
        os.sched_setaffinity(0, cores)


def _stat(pid: int) -> list[str]:
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
