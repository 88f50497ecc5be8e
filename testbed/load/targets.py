"""Where the viewers of each site go."""

import socket
from collections.abc import Sequence
from pathlib import Path

from yarl import URL

from coopcache.config import load_cluster
from coopcache.errors import BadInput, RunFailed
from coopcache.text.output import printable


def named_targets(config: Path | None, urls: Sequence[str]) -> dict[str, str]:
    """URLs by name: the leaf edges of a cluster file, or else the URLs given."""
    if bool(config) == bool(urls):
        raise BadInput("say where the viewers go with either --config FILE or --target URL")
    if config is None:
        return {url: url for url in map(_base_url, urls)}
    cluster = load_cluster(config)
    return {
        edge.name: f"{'https' if edge.tls else 'http'}://{edge.listen.dialled}"
        for edge in cluster.edges
        if not cluster.topology.children(edge.name)
    }


def assign_sites(sites: Sequence[str], targets: dict[str, str]) -> list[str]:
    """By name if every site has the name of a target, and otherwise in turn."""
    if all(site in targets for site in sites):
        return [targets[site] for site in sites]
    urls = list(targets.values())
    return [urls[index % len(urls)] for index in range(len(sites))]


def require_one_reachable(urls: Sequence[str], timeout: float) -> None:
    """Some may be down, as in a failover test; if all are, the run would show nothing."""
    for url in map(URL, urls):
        try:
            socket.create_connection((url.raw_host, url.port or 80), timeout).close()
            return
        except (OSError, UnicodeError) as error:
            cause = f"{url}: {getattr(error, 'strerror', None) or error}"
    raise RunFailed(
        printable(f"no target answers ({cause}); start the cluster or mend the address")
    )


def _base_url(text: str) -> str:
    try:
        url = URL(text if "://" in text else f"http://{text}")
    except ValueError:
        url = URL()
    if url.user or url.password or url.query_string or url.fragment:
        raise BadInput("--target: leave out the user name, password, query and fragment")
    if url.scheme not in ("http", "https") or not url.raw_host or not url.port:
        raise BadInput(f"--target: {text!r} is not an HTTP URL; write http://127.0.0.1:8001")
    return str(url).rstrip("/")
