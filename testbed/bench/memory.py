"""`coopcache bench memory`: peak memory while one huge object streams and many viewers stall."""

import socket
from contextlib import ExitStack
from typing import Annotated
from urllib.parse import urlsplit

import typer

from coopcache.text.output import JsonFlag
from coopcache.text.units import format_size, parse_size
from testbed.bench import processes, servers
from testbed.bench.report import Row, report
from testbed.bench.wrk import fetch_once
from testbed.cluster_file import write_cluster_file
from testbed.launcher import Launcher
from testbed.options import parsed, require_within
from testbed.origin.process import running_origin
from testbed.origin.synthetic import object_path
from testbed.ports import free_ports
from testbed.progress import progress_bar

_CAPACITY = 2**30
# The peer is a floor. With slices, nginx keeps each one's buffers until the whole request ends.
_NGINX = "nginx, relaying with no cache"
_RELAY = """server {{
    listen 127.0.0.1:{port} backlog=4096;
    location / {{ proxy_buffering off; proxy_pass http://origin; }}
}}"""
_COLUMNS = {"server": "Server", "peak_mb": "Peak resident MB|.0f", "to_nginx": "To nginx|.1f"}


def memory(
    size: Annotated[str, typer.Option(help="Of every object.")] = "10GiB",
    stalled: Annotated[int, typer.Option(min=0, max=5000, help="Viewers who stop reading.")] = 500,
    as_json: JsonFlag = False,
) -> None:
    """Stream one object through a 1 GiB cache while each stalled viewer holds open another."""
    length = parsed("--size", parse_size, size)
    require_within("--size", length, 1, 2**40)
    with ExitStack() as stack:
        enter = stack.enter_context
        core, show = enter(processes.server_core()), enter(progress_bar(log_every=10))
        origin = enter(running_origin()).url
        show(0, "nginx")
        [port] = free_ports(1)
        relay = _RELAY.format(port=port)
        with servers.nginx_with(relay, origin, port, enter(servers.scratch()), core) as nginx:
            peaks = {_NGINX: _peak(nginx.url, length, stalled, nginx.pids)}
        show(0.5, "coopcache")
        # The stalled viewers must stay for the whole run, however long it takes.
        tables = {"limits": {"send_timeout": "1h"}}
        file = write_cluster_file(
            enter(servers.scratch()), origin, edges=1, edge={"capacity": _CAPACITY}, tables=tables
        )
        cluster = enter(Launcher(file, restart=False))
        processes.pin(core, cluster.pid("e1"))
        peaks["coopcache, in a cluster"] = _peak(
            cluster.url("e1"), length, stalled, [cluster.pid("e1")]
        )
    rows: list[Row] = [
        {"server": name, "peak_mb": peak / 1e6, "to_nginx": peak / peaks[_NGINX]}
        for name, peak in peaks.items()
    ]
    report(f"{format_size(length)} streamed, {stalled} viewers stalled", rows, _COLUMNS, as_json)


def _peak(url: str, size: int, stalled: int, pids: list[int]) -> int:
    with ExitStack() as stack:
        for number in range(stalled):
            viewer = stack.enter_context(socket.socket())
            # With loopback's huge segments the kernel would buffer megabytes for each viewer,
            # which hides the stall from the server and exhausts TCP's memory.
            viewer.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1460)
            viewer.connect(("127.0.0.1", urlsplit(url).port))
            viewer.sendall(
                f"GET {object_path(f'stalled{number}', size)} HTTP/1.1\r\nHost: b\r\n\r\n".encode()
            )
        fetch_once(url, size, [0])
        return processes.resident_bytes(*pids, peak=True)
