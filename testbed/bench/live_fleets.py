"""The caches that `bench live` compares, each at sites with the same links."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from testbed.bench import servers
from testbed.links import LinkSet
from testbed.links.cluster import LinkedCluster
from testbed.links.network import Network, address_of
from testbed.links.relay import Route, Way
from testbed.ports import free_ports

# With the range in the key, and no slices: nginx's slices refuse an object of unknown length.
_CACHE = """
    proxy_cache_path cache{n} keys_zone=store{n}:1m inactive=1d use_temp_path=off;
    upstream origin{n} {{ server 127.0.0.1:{origin}; keepalive 16; }}
    server {{
        listen 127.0.0.1:{port};
        location / {{
            proxy_cache store{n};
            proxy_cache_key $request_uri$http_range;
            proxy_cache_valid 200 206 1d;
            proxy_set_header Range $http_range;
            proxy_set_header Connection "";
            proxy_pass http://origin{n};
        }}
    }}
"""
_FRONT = """
    upstream owners{n} {{ hash $uri consistent; {owners} keepalive 64; }}
    server {{
        listen 127.0.0.1:{port};
        location / {{
            proxy_bind {source};
            proxy_buffering off;
            proxy_set_header Connection "";
            proxy_pass http://owners{n};
        }}
    }}
"""


@dataclass(frozen=True)
class Sites:
    count: int
    links: LinkSet
    iccb: float
    """Bytes a second, each way. nginx has no such limit."""

    @property
    def names(self) -> list[str]:
        return [f"e{n + 1}" for n in range(self.count)]


@dataclass(frozen=True)
class Fleet:
    urls: list[str]
    network: Network
    """Site e1's links are e1/origin and e1/peer."""


@contextmanager
def coopcache(origin: str, folder: Path, sites: Sites) -> Iterator[Fleet]:
    iccb = f"{sites.iccb:.0f}B/s"
    edge = {"capacity": "1GiB", "iccb_up": iccb, "iccb_down": iccb}
    with LinkedCluster(folder, origin, sites.links, edges=sites.count, edge=edge) as cluster:
        yield Fleet([cluster.url(name) for name in sites.names], cluster.network)


@contextmanager
def nginx(origin: str, folder: Path, sites: Sites, sharded: bool = False) -> Iterator[Fleet]:
    caches = free_ports(sites.count)
    fronts = free_ports(sites.count) if sharded else caches
    with Network() as network:
        text = ""
        for n, (name, port) in enumerate(zip(sites.names, caches, strict=True)):
            network.set(f"{name}/peer", sites.links.peer)
            _, relay = address_of(network.behind(origin, f"{name}/origin", sites.links.origin))
            text += _CACHE.format(n=n, port=port, origin=relay)
        if sharded:
            text += _sharding(network, sites.names, fronts, caches)
        with servers.nginx_with(text, origin, fronts[0], folder, None):
            yield Fleet([f"http://127.0.0.1:{port}" for port in fronts], network)


def _sharding(network: Network, names: list[str], fronts: list[int], caches: list[int]) -> str:
    """All hash over the same addresses. The relay tells by its source whose links a call takes."""
    relays = free_ports(len(names))
    for owner, relay, cache in zip(names, relays, caches, strict=True):
        ways = {name: Way([f"{name}/peer"], [f"{owner}/peer"]) for name in names}
        network.listen(relay, Route(("127.0.0.1", cache), ways=ways | {owner: Way()}))
    owners, text = " ".join(f"server 127.0.0.1:{relay};" for relay in relays), ""
    for n, (name, port) in enumerate(zip(names, fronts, strict=True)):
        network.know(name, source := f"127.0.1.{n + 1}")
        text += _FRONT.format(n=n, port=port, owners=owners, source=source)
    return text


SYSTEMS: dict[str, Callable[[str, Path, Sites], AbstractContextManager[Fleet]]] = {
    "coopcache": coopcache,
    "nginx": nginx,
    "nginx-sharded": partial(nginx, sharded=True),
}
