"""The caches that are compared, each with one worker and no access log."""

import os
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from coopcache.errors import RunFailed
from coopcache.process.children import Children, stop_all
from testbed.bench import processes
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
_TUNING = "open_file_cache max=8192; proxy_buffer_size 64k; proxy_buffers 16 64k;"
# Where the kernel allows it, this is the send buffer that an edge gives to a fast viewer.
_WIDE = "sndbuf=4m"
_NGINX_SLICING = """
    {tuning}
    proxy_cache_path cache levels=1:2 keys_zone=store:32m max_size={capacity} inactive=1d
        use_temp_path=off;
    server {{
        listen 127.0.0.1:{port} backlog=4096 {listen};
        location / {{
            slice 1m;
            proxy_cache store;
            proxy_cache_key $uri$is_args$args$slice_range;
            proxy_cache_valid 200 206 1d;
            proxy_set_header Range $slice_range;
            proxy_set_header Connection "";
            proxy_pass http://origin;
        }}
    }}
"""


@dataclass(frozen=True)
class Server:
    port: int
    pid: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def pids(self) -> list[int]:
        return processes.family(self.pid)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="coopcache-bench-") as folder:
        yield Path(folder)


@contextmanager
def running(command: Sequence[str], port: int, folder: Path, core: int | None) -> Iterator[Server]:
    log = folder / "server.log"
    with closing(Children()) as children:
        process = children.spawn(command, log, folder)
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not _listens(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RunFailed(f"{command[0]} did not start: {log.read_text().strip()}")
                time.sleep(0.01)
            server = Server(port, process.pid)
            if core is not None:
                processes.pin(core, *server.pids)
            yield server
        finally:
            stop_all([process])


def coopcache(
    origin: str, folder: Path, capacity: int, core: int
) -> AbstractContextManager[Server]:
    port, admin = free_ports(2)
    command = [sys.executable, "-P", "-m", "coopcache", "edge", "--origin", origin]
    command += ["--listen", str(port), "--admin", str(admin), "--capacity", str(capacity)]
    return running([*command, "--store", str(folder / "store")], port, folder, core)


def nginx(
    origin: str, folder: Path, capacity: int, core: int | None, tuned: bool = False
) -> AbstractContextManager[Server]:
    """With `sendfile`. Not `tcp_nopush`: on loopback it can stall each reply for 40 ms."""
    [port] = free_ports(1)
    tuning, listen = (_TUNING, _WIDE) if tuned else ("", "")
    slicing = _NGINX_SLICING.format(port=port, capacity=capacity, tuning=tuning, listen=listen)
    return nginx_with(slicing, origin, port, folder, core)


def nginx_with(
    servers: str, origin: str, port: int, folder: Path, core: int | None
) -> AbstractContextManager[Server]:
    # Workers started by root would drop to a user that cannot enter the scratch folder.
    user = "user root;" if os.geteuid() == 0 else ""
    text = _NGINX.format(user=user, origin=urlsplit(origin).netloc, servers=servers)
    (folder / "nginx.conf").write_text(text)
    command = [processes.program("nginx", "nginx"), "-e", "stderr", "-p", f"{folder}/"]
    return running([*command, "-c", "nginx.conf"], port, folder, core)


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
