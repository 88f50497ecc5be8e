"""Checks a design instance, and turns it into the arrays that the solvers take."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.placement.design import Instance
from controller.placement.design.instance import Floats
from coopcache.text.files import read_text
from testbed.plan.json_records import parse_json
from testbed.plan.records import Names, Record, is_blank, shown


@dataclass(frozen=True)
class InstanceFile:
    instance: Instance
    sites: list[str]
    objects: list[str]
    clients: list[str]


def read_instance(path: Path) -> InstanceFile:
    document = parse_json(read_text(path), str(path))
    sites, objects, clients = (_list(document, kind) for kind in ("site", "object", "client"))
    link_cost = np.array([_row(client, "cost", sites, math.inf) for client in clients.entries])
    for client, costs in zip(clients.entries, link_cost, strict=True):
        if np.isinf(costs).all():
            raise client.error("no site can serve it; give its cost to at least one")
    instance = Instance(
        fixed_cost=_column(sites, "fixed_cost"),
        capacity=_column(sites, "capacity"),
        origin_cost=_column(sites, "origin_cost"),
        size=_column(objects, "size"),
        link_cost=link_cost,
        demand=np.array([_row(client, "demand", objects, 0.0) for client in clients.entries]),
    )
    return InstanceFile(instance, sites.labels, objects.labels, clients.labels)


def _list(document: Record, kind: str) -> Names:
    if not (entries := document.records(f"{kind}s")):
        raise document.error(f"there are no {kind}s; add at least one")
    return Names(kind, entries, "name")


def _column(names: Names, key: str) -> Floats:
    return np.array([entry.amount(key) for entry in names.entries])


def _row(client: Record, key: str, names: Names, absent: float) -> Floats:
    """A client's table of numbers by site or by object."""
    table = client.require(key)
    if not isinstance(table, Record):
        example = f'{{"{names.labels[0]}": 2}}'
        raise client.error(f"{key} is {shown(table)}; write it by {names.kind}, as in {example}")
    table = table.called(client.what)
    given: dict[int, float] = {}
    for name, value in table.pairs:
        position = names.index(name, table, key)
        if is_blank(value):
            continue
        number = table.number(f"{key} of {name!r}", value, may_be_infinite=math.isinf(absent))
        if given.setdefault(position, number) != number:
            raise table.error(f"{key} has a duplicate {names.kind} {name!r}; keep one")
    row = np.full(len(names.labels), absent)
    row[list(given)] = list(given.values())
    return row
