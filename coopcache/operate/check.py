"""`coopcache check`: everything that can be known to stop a cluster before it starts."""

import errno
import ipaddress
import os
import socket
import ssl
from collections.abc import Iterator
from enum import StrEnum
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated

import typer

from coopcache.config import Cluster, EdgeConfig, Endpoint, NodeConfig, OriginConfig, load_cluster
from coopcache.errors import BadInput, RunFailed
from coopcache.process.admin_client import fetch
from coopcache.process.certificates import viewer_context
from coopcache.process.children import try_lock
from coopcache.process.daemon import listen
from coopcache.process.trust import Trust, tls_context
from coopcache.redis.embedded import check_embeddable
from coopcache.redis.url import redis_address
from coopcache.text.output import JsonFlag, print_json

ClusterFile = Annotated[Path, typer.Argument(metavar="FILE", help="The cluster file.")]
_PRESIGNING = ("X-Amz-Signature", "X-Goog-Signature", "Signature")
UP_LOCK = "_up.lock"


class NodeState(StrEnum):
    FREE = "free"
    RUNNING = "running"
    ELSEWHERE = "elsewhere"
    UNTRIED = "untried"


def check(
    file: ClusterFile,
    as_json: JsonFlag = False,
    ports: Annotated[bool, typer.Option(help="Try to bind this machine's ports.")] = True,
) -> None:
    """Validate a cluster file: its settings, its TLS files, and its ports on this machine."""
    cluster = load_cluster(file)
    try:
        trust = check_settings(cluster)
        states = {node.name: _state(cluster, node, trust, ports) for node in cluster.nodes}
        for edge in cluster.edges:
            if states[edge.name] is not NodeState.ELSEWHERE:
                check_viewer_tls(edge)
    except BadInput as error:
        raise BadInput(f"{file}: {error}") from None
    warnings = _warnings(cluster)
    if as_json:
        print_json({"valid": True, "nodes": states, "warnings": warnings})
        return
    print(f"{file} is valid: {describe(cluster)}")
    for state, remark in (
        (NodeState.RUNNING, "already running"),
        (NodeState.ELSEWHERE, "on other hosts, so their ports were not tried"),
    ):
        if names := [name for name in states if states[name] is state]:
            print(f"{remark}: {', '.join(names)}")
    for warning in warnings:
        print(f"warning: {warning}")


def describe(cluster: Cluster) -> str:
    counts = {
        "edge": len(cluster.edges),
        "controller": len(cluster.controllers),
        "mapping server": len(cluster.mapping_servers),
    }
    parts = [f"{count} {role}{'' if count == 1 else 's'}" for role, count in counts.items()]
    return f"{', '.join(parts)}, policy {cluster.settings.policy}"


def check_settings(cluster: Cluster) -> Trust:
    """The checks that give the same answer on every host."""
    trust = Trust(cluster.settings)
    for node in cluster.nodes:
        trust.check_exposure(node)
    for origin in cluster.origins:
        if origin.ca:
            tls_context(ssl.Purpose.SERVER_AUTH, ca=origin.ca)
    redis_address(cluster.settings)
    check_embeddable(cluster)
    return trust


def check_viewer_tls(edge: EdgeConfig) -> None:
    if edge.tls:
        viewer_context(edge.certificates)


def check_ports(node: NodeConfig) -> None:
    for key in node.endpoints():
        listen(node, key).close()


def _state(cluster: Cluster, node: NodeConfig, trust: Trust, try_ports: bool) -> NodeState:
    if not all(map(_is_here, node.endpoints().values())):
        return NodeState.ELSEWHERE
    if not try_ports:
        return NodeState.UNTRIED
    try:
        check_ports(node)
    except BadInput:
        if _run_by_up(cluster, node) or _answers_as(node, trust):
            return NodeState.RUNNING
        raise
    return NodeState.FREE


def _is_here(endpoint: Endpoint) -> bool:
    try:
        address = ipaddress.ip_address(endpoint.host)
    except ValueError:
        # Other names are not looked up: they often resolve only inside the deployment.
        return endpoint.host in ("localhost", socket.gethostname())
    try:
        with socket.socket(socket.AF_INET6 if address.version == 6 else socket.AF_INET) as probe:
            probe.bind((endpoint.host, 0))
    except OSError as error:
        return error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)
    return True


def _run_by_up(cluster: Cluster, node: NodeConfig) -> bool:
    folder = cluster.settings.state_dir
    try:
        os.kill(int((folder / f"{node.name}.pid").read_text()), 0)
        if lock := try_lock(folder / UP_LOCK):
            lock.close()
    except (OSError, ValueError):
        return False
    return lock is None


def _answers_as(node: NodeConfig, trust: Trust) -> bool:
    try:
        return node.admin is not None and node.name.encode() == fetch(trust, node.admin, "/name")
    except RunFailed:
        return False


def _warnings(cluster: Cluster) -> list[str]:
    policy, found = cluster.settings.policy, []
    if not cluster.controllers and policy not in ("adaptive", "lru"):
        found.append(f"policy {policy} needs a [[controller]]; with none, edges work as LRU")
    if not cluster.controllers and cluster.qos:
        found.append("[[qos]] needs a [[controller]]; with none, nothing is pinned")
    if not cluster.controllers and (deaf := [e.name for e in cluster.edges if not e.admin]):
        found.append(f"purge cannot reach {', '.join(deaf)}: add admin ports or a [[controller]]")
    caches = [edge for edge in cluster.edges if edge.capacity]
    if len(caches) > 1 and not any(edge.iccb_up for edge in caches):
        found.append("no edge has iccb_up, so none will lend")
    elif len(caches) > 1 and not any(edge.iccb_down for edge in cluster.edges):
        found.append("no edge has iccb_down, so none will borrow")
    return found + [text for each in cluster.origins for text in _leaks(each, cluster.origins)]


def _leaks(origin: OriginConfig, origins: tuple[OriginConfig, ...]) -> Iterator[str]:
    """Settings that open to everybody what was meant for some."""
    where = f"[[origin]] {origin.name}"
    ignored = [n for n in _PRESIGNING if any(fnmatchcase(n, p) for p in origin.ignore_query)]
    if ignored and not origin.signing_keys:
        yield (
            f"{where}: ignore_query covers {ignored[0]}, so once an object is cached anybody gets "
            "it, with no signature; for a private bucket, use s3 and signing_key"
        )
    for other in origins:
        same_objects = (other.url, other.prefix) == (origin.url, origin.prefix)
        if same_objects and origin.signing_keys and not other.signing_keys:
            yield f"{where}: {other.name} serves the same objects, and has no signing_key"
