"""Checks a network's nodes and links, and turns them into the arrays that the solvers take."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from controller.placement.qos.network import Network
from controller.placement.qos.problem import Floats
from testbed.plan.coordinates import Atlas
from testbed.plan.network_source import open_network
from testbed.plan.records import Names, Record, label, some_of, suggest

PAPERS_STORAGE_COST = 1000.0
HOPS = "hops"


@dataclass(frozen=True)
class Defaults:
    """What stands in for values that the file leaves out."""

    qos: float | None = None
    storage_cost: float | None = None
    dist_key: str = "dist"


@dataclass(frozen=True)
class NetworkFile:
    ids: list[Any]
    """Numbers if all are whole numbers, and else as the file has them."""
    names: list[str]
    """For people; empty where the file gives none."""
    network: Network
    origin: int
    bounds: Floats
    storage: Floats
    notes: list[str]
    """What was assumed."""


class _Link(NamedTuple):
    record: Record
    ends: tuple[int, int]
    length: float


def read_network(source: str, origin: str, defaults: Defaults) -> NetworkFile:
    document = open_network(source)
    # In order of id, so that ties fall the same way however the file is ordered.
    nodes = Names("node", sorted(document.records("nodes"), key=_by_id), "id")
    if not nodes.entries:
        raise document.error("there are no nodes; add some")
    names = [label(node.get("name") or node.get("label") or "") for node in nodes.entries]
    root = _find_origin(origin, nodes, names, document)
    measured, notes = _measured(document, nodes, defaults.dist_key)
    network = Network(len(names), _shortest(document, measured, defaults.dist_key))
    if cut_off := network.cut_off_from(root):
        others = f" (nor do {some_of(nodes.labels[v] for v in cut_off[1:])})" if cut_off[1:] else ""
        raise nodes.entries[cut_off[0]].error(
            f"the network is disconnected: this node has no path to the origin{others}; "
            "add a link, or remove the node"
        )

    if _is_true(document.get("directed")):
        notes.append("the file says that links are directed; each is used both ways")
    storage_cost = defaults.storage_cost
    if storage_cost is None and all(node.get("storage_cost") is None for node in nodes.entries):
        storage_cost = PAPERS_STORAGE_COST
        notes.append(f"no node has a storage_cost, so each has {storage_cost:g} (--storage-cost)")
    bounds = _column(nodes, root, "qos", defaults.qos)
    storage = _column(nodes, root, "storage_cost", storage_cost)
    return NetworkFile(_ids(nodes), names, network, root, bounds, storage, notes)


def _by_id(node: Record) -> tuple[int, str]:
    name = label(node.get("id"))
    return len(name), name


def _ids(nodes: Names) -> list[Any]:
    """GraphML and spreadsheets turn numbers into text. NetworkX writes a tuple as a list."""
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", text) for text in nodes.labels):
        return [int(text) for text in nodes.labels]
    given = (node.get("id") for node in nodes.entries)
    return [v if _is_plain(v) else text for v, text in zip(given, nodes.labels, strict=True)]


def _is_plain(value: Any) -> bool:
    parts = value if isinstance(value, list) else [value]
    return all(isinstance(part, int | str) for part in parts)


def _is_true(value: Any) -> bool:
    return label(value).lower() in ("true", "1", "yes")


def _find_origin(origin: str, nodes: Names, names: list[str], document: Record) -> int:
    if (found := nodes.find(origin)) is not None:
        return found
    wanted = label(origin).casefold()
    named = [node for node, name in enumerate(names) if name and name.casefold() == wanted]
    if len(named) == 1:
        return named[0]
    if named:
        ids = some_of(nodes.labels[node] for node in named)
        raise document.error(f"--origin: several nodes are named {origin!r}; use an id: {ids}")
    mend = suggest(origin, [*nodes.labels, *filter(None, names)])
    raise document.error(f"--origin: no node has the id or name {origin!r}; {mend}")


def _column(nodes: Names, origin: int, key: str, default: float | None) -> Floats:
    mend = f"add it, or give --{key.replace('_', '-')} for all nodes that have none"
    values = []
    for position, node in enumerate(nodes.entries):
        fallback = 0.0 if position == origin else default
        if fallback is not None and node.get(key) is None:
            values.append(fallback)
        else:
            value = node.require(key, mend=mend)
            values.append(node.number(key, value, may_be_infinite=key == "qos"))
    return np.array(values)


def _measured(document: Record, nodes: Names, dist_key: str) -> tuple[list[_Link], list[str]]:
    """Every link with its length, and notes on what was assumed."""
    records, ends = [], []
    for entry in document.records("edges", "links"):
        link = entry.called("link")
        one, other = (nodes.index(link.require(end), link, end) for end in ("source", "target"))
        records.append(entry.called(f"link {nodes.labels[one]!r} - {nodes.labels[other]!r}"))
        ends.append((one, other))
    # Not for only some links: the file's own lengths may be in another unit.
    if dist_key == Defaults.dist_key and all(link.get(dist_key) is None for link in records):
        atlas = Atlas(nodes, ends)
        if not atlas.is_empty:
            lengths = [atlas.kilometres(*pair) for pair in ends]
            return list(map(_Link, records, ends, lengths)), atlas.notes
    return list(map(_Link, records, ends, [_length(link, dist_key) for link in records])), []


def _shortest(
    document: Record, measured: list[_Link], dist_key: str
) -> dict[tuple[int, int], float]:
    multigraph = document.get("multigraph")
    simple = multigraph is not None and not _is_true(multigraph)
    directed = _is_true(document.get("directed"))
    lengths: dict[tuple[int, int], float] = {}
    links: dict[tuple[int, int], Record] = {}
    for link, (one, other), length in measured:
        ends = (one, other) if directed else (min(one, other), max(one, other))
        if simple and lengths.get(ends, length) != length:
            raise link.error(
                f"duplicate link, with another {dist_key} on line {links[ends].line}; keep one, "
                'or set "multigraph" to true to use the shortest'
            )
        if length < lengths.get(ends, np.inf):
            lengths[ends], links[ends] = length, link
    for (one, other), length in lengths.items():
        if (back := lengths.get((other, one), length)) != length:
            raise links[one, other].error(
                f"{dist_key} is {length:g} this way and {back:g} back; give both the cost of a "
                "request and its reply together"
            )
    return lengths


def _length(link: Record, dist_key: str) -> float:
    if dist_key == HOPS and link.get(HOPS) is None:
        return 1.0
    others = (key for key, _ in link.pairs if key.lower() not in ("source", "target", "id", "key"))
    mend = f"add it, or give --dist-key with one of {some_of([*others, HOPS])}"
    return link.number(dist_key, link.require(dist_key, mend=mend))
