"""Runs the nodes of a cluster file, each as its own process."""

import math
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Container, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from coopcache.config import (
    Cluster,
    ControllerConfig,
    EdgeConfig,
    Endpoint,
    NodeConfig,
    load_cluster,
)
from coopcache.errors import BadInput, RunFailed
from coopcache.operate.check import UP_LOCK, check_ports, check_settings, check_viewer_tls
from coopcache.process.admin_client import fetch, fetch_json
from coopcache.process.children import Children, stop_all, try_lock
from coopcache.process.trust import Trust
from coopcache.redis.embedded import EmbeddedRedis
from testbed.scrape import Metrics, read_metrics

_FIRST_DELAY, _LONGEST_DELAY = 0.25, 15.0
_HEALTHY_AFTER = 10.0
_POLL = 0.05
_CLEAN_UP = 10.0


@dataclass
class _Run:
    process: "subprocess.Popen[bytes]"
    started: float
    delay: float
    """How long to wait before the next restart."""
    restart_at: float | None = None


class Launcher:
    """As a context manager it starts the nodes, waits until all serve, and stops them at the end.

    `only` names the nodes to start; others can follow with `start`. `cancel` ends a wait early.
    At the end, replies in flight have `last_drain` seconds at most, or until `hurry` is set.
    """

    def __init__(
        self,
        file: Path,
        *,
        only: Sequence[str] | None = None,
        restart: bool = True,
        announce: Callable[[str], None] = lambda _: None,
        cancel: threading.Event | None = None,
        last_drain: float = 2.0,
    ) -> None:
        self.hurry = threading.Event()
        self._only, self._last_drain = only, last_drain
        self.file = file.absolute()
        self.cluster = load_cluster(file)
        names = [node.name for node in self.cluster.nodes] if only is None else only
        self._first = [self.node(name) for name in dict.fromkeys(names)]
        try:
            self.trust = check_settings(self.cluster)
        except BadInput as error:
            raise BadInput(f"{file}: {error}") from None
        self.folder = self.cluster.settings.state_dir
        self.redis_name = "_redis" if "redis" in self._names() else "redis"
        self._restart, self._announce = restart, announce
        self._cancel = cancel or threading.Event()
        self._redis: EmbeddedRedis | None = None
        self._runs: dict[str, _Run] = {}
        self._changing = threading.RLock()
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        try:
            self._prepare()
            self._start_redis()
            self.start(*(node.name for node in self._first))
        except BaseException:
            self._exit.close()
            raise
        if self._restart:
            done = threading.Event()
            supervisor = threading.Thread(target=self._supervise, args=[done], daemon=True)
            supervisor.start()
            self._exit.callback(supervisor.join)
            self._exit.callback(done.set)
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    @property
    def running(self) -> list[str]:
        return list(self._runs)

    def node(self, name: str) -> NodeConfig:
        return self.cluster.node(name, NodeConfig)

    def url(self, edge: str) -> str:
        """Where viewers reach an edge."""
        node = self.cluster.node(edge, EdgeConfig)
        return f"{'https' if node.tls else 'http'}://{node.listen.dialled}"

    def pid(self, name: str) -> int:
        return self._runs[name].process.pid

    def log_file(self, name: str) -> Path:
        return self.folder / f"{name}.log"

    def metrics(self, name: str) -> Metrics:
        return read_metrics(self._admin_port(name), self.trust)

    def admin(self, name: str, target: str = "/status", body: object = None) -> Any:
        """The JSON that a node's admin port gives to a GET, or to a POST of `body`."""
        return fetch_json(self.trust, self._admin_port(name), target, body, timeout=60)

    def start(self, *names: str, wait: bool = True) -> None:
        with self._changing:
            for name in names:
                assert name not in self._runs, f"{name} is already running"
                self._spawn(name, _FIRST_DELAY)
        if wait:
            self.wait_ready(*names)

    def stop(self, *names: str, drain: float = math.inf) -> list[int]:
        """Stops nodes with SIGTERM, for good, and returns their exit statuses."""
        with self._changing:
            processes = [self._runs.pop(name).process for name in names]
        until = time.monotonic() + drain
        patience = min(drain, self.cluster.limits.drain_timeout) + _CLEAN_UP
        stop_all(processes, patience, lambda: self.hurry.is_set() or time.monotonic() > until)
        for name in names:
            (self.folder / f"{name}.pid").unlink(missing_ok=True)
        return [process.returncode for process in processes]

    def send_signal(self, name: str, number: signal.Signals) -> None:
        self._runs[name].process.send_signal(number)

    def signal_nodes(self, number: signal.Signals, but: Container[str] = ()) -> None:
        with self._changing:
            for name in self._runs:
                if name != self.redis_name and name not in but:
                    self.send_signal(name, number)

    def reload(self) -> tuple[list[str], list[str]]:
        """Has every node reread the file. Starts the new nodes, then stops those that are gone.

        Returns the names of both. If a new node cannot start, none is stopped.
        """
        try:
            cluster = load_cluster(self.file)
            nodes = [n for n in cluster.nodes if self._only is None or n.name in self._only]
            added = [node for node in nodes if node.name not in self._runs]
            trust = self._check_reloaded(cluster, added)
        except BadInput:
            # Each node then says so itself, in its metrics.
            self.signal_nodes(signal.SIGHUP)
            raise
        kept = {self.redis_name, *(node.name for node in nodes)}
        removed = [name for name in self.running if name not in kept]
        self.cluster, self.trust = cluster, trust
        self.signal_nodes(signal.SIGHUP, but=removed)
        self._start_redis()
        self.start(*(node.name for node in added))
        self.stop(*removed)
        return [node.name for node in added], removed

    def wait_ready(self, *names: str, timeout: float = 120) -> None:
        deadline = time.monotonic() + timeout
        for name in names:
            while not self._serves(name):
                for other in names:
                    self._require_alive(other)
                if time.monotonic() > deadline:
                    raise RunFailed(f"{name} is not ready; see {self.log_file(name)}")
                if self._cancel.wait(_POLL):
                    raise RunFailed("stopped before every node was ready")

    def _names(self) -> list[str]:
        return [node.name.lower() for node in self.cluster.nodes]

    def _admin_port(self, name: str) -> Endpoint:
        if (admin := self.node(name).admin) is None:
            raise BadInput(f'{name} has no admin port; add admin = "HOST:PORT"')
        return admin

    def _prepare(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = try_lock(self.folder / UP_LOCK)
        except OSError as error:
            raise BadInput(
                f"{self.file}: state_dir {self.folder} cannot be used: {error.strerror}; "
                "choose another"
            ) from None
        if lock is None:
            raise BadInput(
                f"{self.file}: the cluster is already up, so its ports and {self.folder} are in "
                "use; stop it, or choose other ports and another state_dir"
            )
        self._exit.enter_context(lock)
        try:
            _check_startable(self._first)
        except BadInput as error:
            raise BadInput(f"{self.file}: {error}") from None
        self._children = Children()
        self._exit.callback(self._children.close)
        self._exit.callback(self._stop_everything)

    def _check_reloaded(self, cluster: Cluster, added: Sequence[NodeConfig]) -> Trust:
        try:
            if cluster.settings.state_dir != self.folder:
                raise BadInput("state_dir has changed; put it back, or restart up")
            _check_startable(added)
            return check_settings(cluster)
        except BadInput as error:
            raise BadInput(f"{self.file}: {error}") from None

    def _start_redis(self) -> None:
        has_users = self.cluster.controllers or self.cluster.mapping_servers
        if self.cluster.settings.redis is None and has_users and not self._redis:
            redis = EmbeddedRedis(self.cluster.settings)
            # Otherwise a daemon that was started by hand runs it, and ours will share it.
            if redis.claim():
                self._redis = redis
                self.start(self.redis_name)

    def _stop_everything(self) -> None:
        # Users go before what they use, so that state is saved and leases are given up.
        edges = [edge.name for edge in self.cluster.edges if edge.name in self._runs]
        self.stop(*edges, drain=self._last_drain)
        self.stop(*(name for name in self.running if name != self.redis_name))
        self.stop(*self.running)
        if self._redis:
            self._redis.release()

    def _spawn(self, name: str, delay: float) -> None:
        if self._redis and name == self.redis_name:
            process = self._redis.spawn(self._children, self.log_file(name))
        else:
            roles = {EdgeConfig: "edge", ControllerConfig: "controller"}
            role = roles.get(type(self.node(name)), "mapping-server")
            command = [*self._program(name), role, "--config", str(self.file), "--node", name]
            process = self._children.spawn(command, self.log_file(name))
        self._runs[name] = _Run(process, time.monotonic(), delay)
        draft = self.folder / f"_{name}.new"
        draft.write_text(f"{process.pid}\n")
        draft.replace(self.folder / f"{name}.pid")

    def _program(self, name: str) -> list[str]:
        # -P keeps a folder named `controller` in the working directory from hiding ours.
        return [sys.executable, "-P", "-m", "coopcache"]

    def _serves(self, name: str) -> bool:
        if self._redis and name == self.redis_name:
            return self._redis.answers()
        node = self.node(name)
        try:
            if node.admin:
                fetch(self.trust, node.admin, "/readyz")
                return True
            for endpoint in node.endpoints().values():
                socket.create_connection((endpoint.dialled.host, endpoint.port), 1).close()
        except (RunFailed, OSError):
            return False
        return True

    def _require_alive(self, name: str) -> None:
        if (status := self._runs[name].process.poll()) is None:
            return
        lines = self.log_file(name).read_text(errors="replace").strip().splitlines()
        cause = lines[-1].removeprefix("error: ") if lines else _ending(status)
        if status == BadInput.exit_status:
            raise BadInput(f"{name} cannot start: {cause}")
        raise RunFailed(f"{name} cannot start: {cause} (see {self.log_file(name)})")

    def _supervise(self, done: threading.Event) -> None:
        while not done.wait(_POLL):
            with self._changing:
                for name, run in list(self._runs.items()):
                    if run.process.poll() is not None:
                        self._revive(name, run, time.monotonic())

    def _revive(self, name: str, run: _Run, now: float) -> None:
        if run.restart_at is None:
            if now - run.started > _HEALTHY_AFTER:
                run.delay = _FIRST_DELAY
            run.restart_at = now + run.delay
            ending = _ending(run.process.returncode)
            self._announce(f"{name} {ending}; restarting it in {run.delay:g} s")
        elif now >= run.restart_at:
            run.restart_at = now + _LONGEST_DELAY
            try:
                self._spawn(name, min(2 * run.delay, _LONGEST_DELAY))
            except (OSError, BadInput) as error:
                self._announce(f"restarting {name}: {error}")


def _check_startable(nodes: Sequence[NodeConfig]) -> None:
    for node in nodes:
        check_ports(node)
        if isinstance(node, EdgeConfig):
            check_viewer_tls(node)


def _ending(status: int) -> str:
    with suppress(ValueError):
        return f"was killed by {signal.Signals(-status).name}"
    return f"exited with status {status}"
