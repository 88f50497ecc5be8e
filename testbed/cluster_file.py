"""Writes cluster files on free loopback ports, for the demo, benchmarks and tests."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from coopcache.config import Endpoint
from testbed.ports import free_ports

Table = Mapping[str, Any]
_EDGE = {"capacity": "64MiB", "iccb_up": "1GiB/s", "iccb_down": "1GiB/s"}


def write_cluster_file(
    folder: Path,
    origin: str | Table | Sequence[Table],
    *,
    edges: int | Sequence[Table] = 2,
    controllers: int = 1,
    mapping_servers: int = 1,
    edge: Table | None = None,
    tables: Table | None = None,
    bind: str | None = None,
    **settings: Any,
) -> Path:
    """Writes FOLDER/cluster.toml, with nodes c1.., m1.. and e1...

    `edges` is a count, or each edge's own keys; `edge` has keys for all of them; `settings` go
    under [cluster]; `tables` are any further tables; a key set to None is left out. With
    `bind`, every node listens there, and only its peers dial 127.0.0.1, where a relay can stand.
    """
    own = [{}] * edges if isinstance(edges, int) else edges
    document: dict[str, Any] = {
        "cluster": settings,
        "origin": origin_tables(origin),
        "controller": [_node(f"c{n + 1}", "rpc", "admin") for n in range(controllers)],
        "mapping_server": [_node(f"m{n + 1}", "rpc", "admin") for n in range(mapping_servers)],
        "edge": [edge_table(f"e{n + 1}", {**(edge or {}), **keys}) for n, keys in enumerate(own)],
        **(tables or {}),
    }
    for node in (*document["controller"], *document["mapping_server"], *document["edge"]):
        if bind and node.setdefault("bind", bind):
            for key in filter(node.get, ("listen", "admin")):
                node[key] = f"{node['bind']}:{Endpoint.parse(node[key]).port}"
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "cluster.toml"
    path.write_text(to_toml(document), encoding="utf-8")
    return path


def origin_tables(origin: str | Table | Sequence[Table]) -> Sequence[Table]:
    origin = {"url": origin} if isinstance(origin, str) else origin
    return [origin] if isinstance(origin, Mapping) else origin


def edge_table(name: str, keys: Table) -> dict[str, Any]:
    return {**_node(name, "listen", "peer", "admin"), **_EDGE, **keys}


def to_toml(document: Table) -> str:
    lines = []
    for name, content in document.items():
        single = isinstance(content, Mapping)
        for table in [content] if single else content:
            lines += [f"[{name}]" if single else f"[[{name}]]", *_pairs(table), ""]
    return "\n".join(lines)


def _node(name: str, *keys: str) -> dict[str, Any]:
    ports = (f"127.0.0.1:{port}" for port in free_ports(len(keys)))
    return {"name": name, **dict(zip(keys, ports, strict=True))}


def _pairs(table: Table) -> list[str]:
    return [
        f"{key if key.isidentifier() else _value(key)} = {_value(value)}"
        for key, value in table.items()
        if value is not None
    ]


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, default=str, ensure_ascii=False)
