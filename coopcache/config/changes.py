"""Which changes to the cluster file a running node can take, and which wait for a restart."""

from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from coopcache.config.cluster import Cluster
from coopcache.config.fields import Section
from coopcache.config.load import build_cluster
from coopcache.config.nodes import ControllerConfig, EdgeConfig, MappingServerConfig, NodeConfig
from coopcache.errors import BadInput

_Table = TypeVar("_Table", bound=Section)


class _Fixed(NamedTuple):
    """What a role reads only when it starts."""

    role: str
    own: tuple[str, ...]
    settings: tuple[str, ...]
    tables: tuple[str, ...]


_FIXED: dict[type[NodeConfig], _Fixed] = {
    EdgeConfig: _Fixed(
        "edges",
        ("listens", "peer", "admin", "bind", "parent", "address", "store", "access_log"),
        ("policy", "chunk_size", "state_dir"),
        ("controllers", "mapping", "breadcrumbs", "qos"),
    ),
    ControllerConfig: _Fixed(
        "controllers",
        ("rpc", "admin", "bind"),
        ("policy", "chunk_size", "state_dir", "redis", "plan_interval", "report_interval"),
        ("controllers", "planning", "qos"),
    ),
    MappingServerConfig: _Fixed(
        "mapping_servers", ("rpc", "admin", "bind"), ("state_dir", "redis"), ("mapping",)
    ),
}
# These can be replaced, but not turned on or off.
_SWITCHES = ("secret", "tls", "certificates")


def adopt(running: Cluster, read: Cluster, name: str) -> tuple[Cluster, list[str]]:
    """`read`, but with the running value of whatever needs a restart, and the names of those."""
    was = running.node(name, NodeConfig)
    fixed = _FIXED[type(was)]
    nodes = {node.name: node for node in getattr(read, fixed.role)}
    if name not in nodes:
        raise BadInput(f"{name} has no table in the file any more; put it back, or stop {name}")
    nodes[name], own = _keep(was, nodes[name], fixed.own)
    settings, shared = _keep(running.settings, read.settings, fixed.settings)
    tables = _values(read) | {fixed.role: tuple(nodes.values()), "settings": settings}
    waiting = [*(f"{name}'s {key}" for key in own), *(f"[cluster] {key}" for key in shared)]
    changed = [table for table in fixed.tables if tables[table] != getattr(running, table)]
    if isinstance(was, EdgeConfig) and bool(running.mapping_servers) != bool(read.mapping_servers):
        changed.append("mapping_servers")
    for table in changed:
        tables[table] = getattr(running, table)
        depth = 2 if isinstance(tables[table], tuple) else 1
        waiting.append("[" * depth + _key(running, table) + "]" * depth)
    try:
        return build_cluster({_key(read, key): it for key, it in tables.items()}, Path()), waiting
    except BadInput as error:
        raise BadInput(f"{error}, or restart {name} to change {', '.join(waiting)}") from None


def _keep(was: _Table, now: _Table, fields: tuple[str, ...]) -> tuple[_Table, list[str]]:
    new = _values(now)
    kept = {
        field: old
        for field, old in _values(was).items()
        if (field in fields and old != new[field])
        or (field in _SWITCHES and bool(old) != bool(new[field]))
    }
    return now.model_copy(update=kept), [_key(was, field) for field in kept]


def _values(table: Section) -> dict[str, Any]:
    return {field: getattr(table, field) for field in type(table).model_fields}


def _key(table: Section, field: str) -> str:
    return type(table).model_fields[field].alias or field
