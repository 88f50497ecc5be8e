"""One nginx that stands for a cache at every site: independent, or sharded by consistent hash."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from testbed.bench import servers
from testbed.ports import free_ports

_CACHE = """
    proxy_cache_path cache{n} keys_zone=store{n}:{zone} inactive=1d use_temp_path=off;
    server {{
        listen 127.0.0.1:{port} backlog=1024;
        location / {{
            proxy_cache store{n};
            proxy_cache_key $uri;
            proxy_set_header Connection "";
            proxy_pass http://origin;
        }}
    }}
"""
_FRONT = """
    log_format routes "$server_port $upstream_addr $body_bytes_sent";
    upstream owners {{ hash $uri consistent; {owners} keepalive 256; }}
    server {{
        {listen}
        access_log routes.log routes;
        location / {{
            proxy_set_header Connection "";
            proxy_pass http://owners;
        }}
    }}
"""


@dataclass(frozen=True)
class Fleet:
    folder: Path
    fronts: list[int]
    caches: list[int]

    @property
    def urls(self) -> list[str]:
        return [f"http://127.0.0.1:{port}" for port in self.fronts]

    def inter_cache_bytes(self) -> int:
        """What sites have had from another site's cache."""
        if self.fronts == self.caches:
            return 0
        own = {
            str(front): f"127.0.0.1:{cache}"
            for front, cache in zip(self.fronts, self.caches, strict=True)
        }
        lines = map(str.split, (self.folder / "routes.log").read_text().splitlines())
        return sum(int(sent) for front, *_, owner, sent in lines if owner != own[front])


@contextmanager
def nginx_fleet(
    origin: str, folder: Path, sites: int, objects: int, sharded: bool
) -> Iterator[Fleet]:
    """Each cache holds `objects`, rounded up to a multiple of 32."""
    caches = free_ports(sites)
    fronts = free_ports(sites) if sharded else caches
    zone = servers.key_zone(objects)
    text = "".join(_CACHE.format(n=n, zone=zone, port=port) for n, port in enumerate(caches))
    if sharded:
        text += _FRONT.format(
            owners=" ".join(f"server 127.0.0.1:{port};" for port in caches),
            listen=" ".join(f"listen 127.0.0.1:{port} backlog=1024;" for port in fronts),
        )
    with servers.nginx_with(text, origin, fronts[0], folder, None):
        yield Fleet(folder, fronts, caches)
