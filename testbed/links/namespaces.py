"""A site in one network namespace and the rest of the world in another, with wires between.

The namespaces have no names, so they vanish with their processes, however those end.
"""

import os
import socket
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from coopcache.config import Endpoint
from coopcache.errors import RunFailed
from coopcache.process.children import Children
from testbed.bench.processes import program
from testbed.cluster_file import Table, to_toml, write_cluster_file
from testbed.launcher import Launcher
from testbed.links.link import LOOPBACK, Link, LinkSet
from testbed.links.site import EDGE, Kind, Site
from testbed.links.worker import Worker
from testbed.ports import free_ports

# The last carries admin requests, and has no limit.
_WIRES = ("origin", "peer", "parent", "control", "admin")
_NEAR, _FAR = 1, 2
_PACKET, _RUN_SECONDS, _LONGEST_RUN = 1500, 0.001, 40
_START_SECONDS = 60


@dataclass(frozen=True)
class Tcp:
    congestion: str = "cubic"
    loss: float = 0.0
    """The share of packets that each link loses at random, each way."""


def isolated(command: Sequence[str]) -> list[str]:
    """The command, in a new network namespace. Anyone but root needs user namespaces."""
    rights = ["--map-current-user", "--keep-caps"] if os.geteuid() else []
    return [program("unshare", "util-linux"), *rights, "--net", *command]


@contextmanager
def wired_site(tcp: Tcp, folder: Path, links: LinkSet, arguments: Table) -> Iterator[Site]:
    """For a process that `isolated` has started, whose namespace becomes the site's."""
    if _ip([], "address show up"):
        raise RunFailed("wires are laid only in a new network namespace, where nothing is up yet")
    with ExitStack() as stack:
        children = stack.enter_context(closing(Children()))
        site = _WiredSite(stack.enter_context(Worker("testbed.links.wires")), children, folder)
        for name, link in {**links.by_kind(), "admin": LOOPBACK}.items():
            site.lay(name, link, tcp)
        site.start_origin()
        file = _spread(write_cluster_file(folder, site.origin_across("origin"), **arguments))
        site.cluster = stack.enter_context(_SpreadCluster(file, site.afar))
        yield site


class _WiredSite:
    cluster: Launcher

    def __init__(self, wires: Worker, children: Children, folder: Path) -> None:
        self._wires, self._children, self._log = wires, children, folder / "far.log"
        self._far = children.spawn(["unshare", "--net", "sleep", "infinity"], self._log).pid
        namespace = f"/proc/{self._far}/ns/net"
        self._wait(lambda: not os.path.samefile(namespace, "/proc/self/ns/net"), "a namespace")
        self.afar = [program("nsenter", "util-linux"), f"--net={namespace}"]
        """Runs the command that follows it at the far end."""
        _ip([], "link set lo up")
        _ip(self.afar, "link set lo up")
        [self._origin_port] = free_ports(1)

    def lay(self, name: str, link: Link, tcp: Tcp) -> None:
        self._wires.ask("lay", name, f"far-{name}", link, 0.0 if link == LOOPBACK else tcp.loss)
        _ip([], f"link set far-{name} netns {self._far}")
        for (where, device), here, there in zip(
            self._ends(name), (_NEAR, _FAR), (_FAR, _NEAR), strict=True
        ):
            _ip(
                where,
                f"address add {_address(name, here)} dev {device}",
                f"link set {device} txqueuelen 10000 gso_max_segs {_run(link)} up",
                f"route add {_address(name, there)} dev {device} congctl {tcp.congestion}",
            )

    def start_origin(self) -> None:
        command = [sys.executable, "-P", "-m", "coopcache", "origin", "--listen"]
        self._children.spawn([*self.afar, *command, f"0.0.0.0:{self._origin_port}"], self._log)
        self._wait(lambda: _listens(_address("admin", _FAR), self._origin_port), "the origin")

    def origin_across(self, kind: Kind) -> str:
        return f"http://{_address(kind, _FAR)}:{self._origin_port}"

    def change(self, kind: Kind, link: Link) -> None:
        for where, device in self._ends(kind):
            _ip(where, f"link set {device} gso_max_segs {_run(link)}")
        self._wires.ask("set", kind, link)

    def received(self, kind: Kind) -> int:
        return int(self._wires.ask("received", kind))

    def _ends(self, name: str) -> list[tuple[list[str], str]]:
        return [([], name), (self.afar, f"far-{name}")]

    def _wait(self, ready: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not ready():
            if time.monotonic() > deadline:
                raise RunFailed(f"{what} did not start: {self._log.read_text().strip()}")
            time.sleep(0.02)


class _SpreadCluster(Launcher):
    def __init__(self, file: Path, afar: Sequence[str]) -> None:
        super().__init__(file, only=[], restart=False)
        self._afar = afar

    def _program(self, name: str) -> list[str]:
        return [*(() if name == EDGE else self._afar), *super()._program(name)]


def _ip(where: Sequence[str], *lines: str) -> str:
    command = [*where, program("ip", "iproute2"), "-batch", "-"]
    done = subprocess.run(command, input="\n".join(lines), text=True, capture_output=True)
    if done.returncode:
        raise RunFailed(f"ip {'; '.join(lines)}: {' '.join(done.stderr.split())}")
    return done.stdout.strip()


def _spread(file: Path) -> Path:
    """Moves every port to the end of the wire by which the site should reach it."""
    document = tomllib.loads(file.read_text())
    document["cluster"]["allow_unauthenticated"] = True
    site, *others = document["edge"]
    site["peer"] = _moved(site["peer"], "parent" if site.get("parent") else "peer", _NEAR)
    for node in (*others, *document.get("controller", ()), *document.get("mapping_server", ())):
        between = "parent" if node["name"] == site.get("parent") else "peer"
        wires = {"rpc": "control", "peer": between, "listen": "admin", "admin": "admin"}
        node |= {key: _moved(node[key], wire, _FAR) for key, wire in wires.items() if key in node}
    file.write_text(to_toml(document))
    return file


def _moved(endpoint: str, wire: str, end: int) -> str:
    return f"{_address(wire, end)}:{Endpoint.parse(endpoint).port}"


def _address(wire: str, end: int) -> str:
    return f"10.0.{_WIRES.index(wire)}.{end}"


def _run(link: Link) -> int:
    """How many packets may travel, and be lost, together: a millisecond of the link."""
    return max(1, int(min(link.rate * _RUN_SECONDS / _PACKET, _LONGEST_RUN)))


def _listens(host: str, port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex((host, port)) == 0
