"""The caches that are compared, each with one worker."""

import os
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from coopcache.errors import RunFailed
from coopcache.process.children import Children, stop_all
from testbed.bench import processes
from testbed.cluster_file import write_cluster_file
from testbed.ports import free_ports

_START_SECONDS = 60
_NGINX = """
{user}
daemon off;
worker_processes 1;
worker_rlimit_nofile 16384;
pid nginx.pid;
error_log stderr;
events {{ worker_connections 8192; }}
http {{
    access_log off;
    sendfile on;
    keepalive_requests 100000000;
    client_body_temp_path tmp; proxy_temp_path tmp;
    fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
    proxy_http_version 1.1;
    proxy_cache_lock on;
    upstream origin {{ server {origin}; keepalive 64; }}
    {servers}
}}
"""
_TUNING = """
    open_file_cache max=8192; proxy_buffer_size 64k; proxy_buffers 16 64k; ssl_buffer_size 64k;
"""
# Where the kernel allows it, this is the send buffer that an edge gives to a fast viewer.
_WIDE = "sndbuf=4m"
_NGINX_SLICING = """
    {tuning}
    proxy_cache_path cache levels=1:2 keys_zone=store:{zone} max_size={capacity} inactive=1d
        use_temp_path=off;
    server {{
        listen 127.0.0.1:{port} backlog=4096 {listen};
        {extras}
        location / {{
            slice 1m;
            proxy_cache store;
            proxy_cache_key {key}$slice_range;
            proxy_cache_valid 200 206 1d;
            proxy_set_header Range $slice_range;
            proxy_set_header Connection "";
            proxy_pass http://origin;
        }}
    }}
"""
_KEYS_A_PAGE, _PAGES_OF_OVERHEAD = 32, 2


@dataclass(frozen=True)
class Setup:
    """What a deployed cache has, and a bare one does not."""

    tls: Path | None = None
    """A PEM file with the certificate and its key."""
    access_log: bool = False
    ignore_query: bool = False
    most_objects: int | None = None
    """For nginx, which would otherwise overrun its capacity."""


_BARE = Setup()


@dataclass(frozen=True)
class Server:
    port: int
    pid: int
    tls: Path | None = None
    folder: Path | None = None

    @property
    def url(self) -> str:
        return f"{'https' if self.tls else 'http'}://127.0.0.1:{self.port}"

    @property
    def pids(self) -> list[int]:
        return processes.family(self.pid)

    def page_in(self) -> None:
        """Reads its files, since some kernels drop idle pages even with memory to spare."""
        buffer = bytearray(2**20)
        for parent, _, names in os.walk(self.folder) if self.folder else ():
            for name in names:
                with suppress(OSError), open(f"{parent}/{name}", "rb", buffering=0) as file:
                    while file.readinto(buffer):
                        pass


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="coopcache-bench-") as folder:
        yield Path(folder)


@contextmanager
def running(
    command: Sequence[str], port: int, folder: Path, core: int | None, tls: Path | None = None
) -> Iterator[Server]:
    log = folder / "server.log"
    with closing(Children()) as children:
        process = children.spawn(command, log, folder)
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not _listens(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RunFailed(f"{command[0]} did not start: {log.read_text().strip()}")
                time.sleep(0.01)
            server = Server(port, process.pid, tls, folder)
            if core is not None:
                processes.pin(core, *server.pids)
            yield server
        finally:
            stop_all([process])


def coopcache(
    origin: str, folder: Path, capacity: int, core: int, setup: Setup = _BARE
) -> AbstractContextManager[Server]:
    """A lone edge. It leaves CMCD out of its keys by default."""
    [port] = free_ports(1)
    edge = {
        "listen": f"127.0.0.1:{port}",
        "capacity": capacity,
        "store": "store",
        "access_log": "access.log" if setup.access_log else None,
        "tls": setup.tls and {"cert": setup.tls, "key": setup.tls},
        **dict.fromkeys(("peer", "iccb_up", "iccb_down")),
    }
    file = write_cluster_file(folder, origin, edges=[edge], controllers=0, mapping_servers=0)
    command = [sys.executable, "-P", "-m", "coopcache", "edge", f"--config={file}", "--node=e1"]
    return running(command, port, folder, core, setup.tls)


def nginx(
    origin: str,
    folder: Path,
    capacity: int,
    core: int | None,
    tuned: bool = False,
    setup: Setup = _BARE,
) -> AbstractContextManager[Server]:
    """With `sendfile`. Not `tcp_nopush`: on loopback it can stall each reply for 40 ms."""
    [port] = free_ports(1)
    tuning, listen = (_TUNING, _WIDE) if tuned else ("", "")
    extras = "access_log access.log combined buffer=64k;" if setup.access_log else ""
    if setup.tls:
        listen += " ssl"
        extras += f'ssl_certificate "{setup.tls}"; ssl_certificate_key "{setup.tls}";'
        extras += "ssl_protocols TLSv1.3;"
    slicing = _NGINX_SLICING.format(
        port=port,
        capacity=capacity,
        zone=key_zone(setup.most_objects) if setup.most_objects else "32m",
        key="$uri" if setup.ignore_query else "$uri$is_args$args",
        tuning=tuning,
        listen=listen,
        extras=extras,
    )
    return nginx_with(slicing, origin, port, folder, core, setup.tls)


def key_zone(objects: int) -> str:
    """The size of a key zone that holds `objects`, rounded up to a multiple of 32.

    nginx enforces max_size only now and then, and meanwhile would use several times the disk. A
    full key zone evicts at once.
    """
    return f"{4 * (-(-objects // _KEYS_A_PAGE) + _PAGES_OF_OVERHEAD)}k"


def nginx_with(
    servers: str, origin: str, port: int, folder: Path, core: int | None, tls: Path | None = None
) -> AbstractContextManager[Server]:
    # Workers started by root would drop to a user that cannot enter the scratch folder.
    user = "user root;" if os.geteuid() == 0 else ""
    text = _NGINX.format(user=user, origin=urlsplit(origin).netloc, servers=servers)
    (folder / "nginx.conf").write_text(text)
    command = [processes.program("nginx", "nginx"), "-e", "stderr", "-p", f"{folder}/"]
    return running([*command, "-c", "nginx.conf"], port, folder, core, tls)


def varnish(origin: str, folder: Path, capacity: int, core: int) -> AbstractContextManager[Server]:
    [port] = free_ports(1)
    command = [processes.program("varnishd", "varnish"), "-F", "-j", "none", "-T", "none"]
    command += ["-n", str(folder / "varnish"), "-a", f"127.0.0.1:{port}"]
    command += ["-b", urlsplit(origin).netloc, "-s", f"malloc,{capacity}"]
    return running(command, port, folder, core)


Start = Callable[[str, Path, int, int], AbstractContextManager[Server]]
SERVERS: dict[str, Start] = {
    "nginx": nginx,
    "nginx-tuned": partial(nginx, tuned=True),
    "varnish": varnish,
    "coopcache": coopcache,
}


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
