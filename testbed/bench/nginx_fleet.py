"""One nginx that stands for a cache at every site: independent, or sharded by consistent hash."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from testbed.bench import servers
from testbed.ports import free_ports

_CACHE = """
    proxy_cache_path cache{n} keys_zone=store{n}:{zone} inactive=1d use_temp_path=off;
    upstream origin{n} {{ server {origin}; keepalive 64; }}
    server {{
        listen 127.0.0.1:{port} backlog=1024;
        location / {{
            {slicing}
            proxy_cache store{n};
            proxy_cache_key $uri$slice_range;
            proxy_set_header Connection "";
            proxy_pass http://origin{n};
        }}
    }}
"""
_SLICING = "slice {size}; proxy_set_header Range $slice_range;"
_LOG = 'log_format routes "$server_port $upstream_addr $body_bytes_sent";'
_FRONT = """
    upstream owners{n} {{ hash $uri$http_range consistent; {owners} keepalive 256; }}
    server {{
        listen 127.0.0.1:{port} backlog=1024;
        access_log routes.log routes;
        location / {{
            proxy_bind {source};
            proxy_set_header Connection "";
            proxy_pass http://owners{n};
        }}
    }}
"""


class Wiring:
    """How sites reach the origin and each other: directly, unless a subclass puts links between."""

    def origin(self, site: int, url: str) -> str:
        return url

    def cache(self, site: int, port: int) -> int:
        """The port that all sites dial for this site's cache."""
        return port

    def source(self, site: int) -> str:
        """The address from which this site dials."""
        return "127.0.0.1"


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
    origin: str,
    folder: Path,
    sites: int,
    objects: int,
    sharded: bool,
    wiring: Wiring | None = None,
    slice_size: int | None = None,
) -> Iterator[Fleet]:
    """Each cache holds `objects`, or as many slices, rounded up to a multiple of 32."""
    wiring = wiring or Wiring()
    fronts = caches = free_ports(sites)
    zone = servers.key_zone(objects)
    slicing = _SLICING.format(size=slice_size) if slice_size else ""
    text = ""
    for n, port in enumerate(caches):
        upstream = urlsplit(wiring.origin(n, origin)).netloc
        text += _CACHE.format(n=n, zone=zone, port=port, origin=upstream, slicing=slicing)
    if sharded:
        fronts, caches = free_ports(sites), [wiring.cache(*each) for each in enumerate(caches)]
        owners = " ".join(f"server 127.0.0.1:{port};" for port in caches)
        text += _LOG
        for n, port in enumerate(fronts):
            text += _FRONT.format(n=n, port=port, owners=owners, source=wiring.source(n))
    with servers.nginx_with(text, origin, fronts[0], folder, None):
        yield Fleet(folder, fronts, caches)
