"""Real daemons for scenario tests."""

import signal
import subprocess
import sys
import tomllib
from contextlib import contextmanager, suppress

from coopcache.config import load_cluster
from testbed.cluster_file import edge_table, to_toml
from testbed.links.cluster import LinkedCluster
from tests.support.waiting import wait_for

_live = []


class LiveCluster(LinkedCluster):
    """Nothing restarts unless the test says so."""

    def __enter__(self):
        _live.append(self)
        return super().__enter__()

    def __exit__(self, kind, *_):
        super().__exit__()
        if kind is None:
            _live.remove(self)

    def kill(self, *names):
        for name in names:
            self.send_signal(name, signal.SIGKILL)
        self.stop(*names)

    def freeze(self, name):
        self.send_signal(name, signal.SIGSTOP)

    def thaw(self, name):
        self.send_signal(name, signal.SIGCONT)

    def restart(self, *names):
        self.stop(*(name for name in names if name in self.running))
        self.start(*names)

    def add_edge(self, name, **keys):
        """Adds an edge to the file and starts it. The running daemons have not read it."""
        with self.file.open("a") as file:
            file.write(to_toml({"edge": [edge_table(name, keys)]}))
        self.cluster = load_cluster(self.file)
        self.start(name)

    @contextmanager
    def editing(self):
        """Gives the file's tables, and writes them back."""
        tables = tomllib.loads(self.file.read_text())
        yield tables
        self.file.write_text(to_toml(tables))

    def hang_up(self, *names):
        """Sends SIGHUP, and waits until each node has taken the file or refused it."""
        for name in names:
            before = self.metrics(name)("coopcache_reloads_total")
            self.send_signal(name, signal.SIGHUP)
            wait_for(lambda: self.metrics(name)("coopcache_reloads_total") > before)  # noqa: B023

    def exit_status(self, name, within):
        """None if the node still runs."""
        with suppress(subprocess.TimeoutExpired):
            return self._runs[name].process.wait(within)
        return None

    def log(self, name):
        return self.log_file(name).read_text(errors="replace")

    def command(self, name, *arguments):
        """Runs `coopcache NAME --config FILE ARGUMENTS` to its end."""
        command = [sys.executable, "-m", "coopcache", name, "--config", self.file, *arguments]
        return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120)


def log_sections():
    """The ends of the logs of every cluster that is running, or that a failure has just ended."""
    sections = [
        (f"log of {path.stem}", "\n".join(path.read_text(errors="replace").splitlines()[-40:]))
        for cluster in _live
        for path in sorted(cluster.folder.glob("*.log"))
    ]
    _live[:] = [cluster for cluster in _live if cluster.running]
    return sections
