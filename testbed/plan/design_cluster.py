"""A design as a cluster file: one edge for each open site, on this machine."""

import json
import re
import textwrap
import tomllib
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from urllib.parse import quote

import numpy as np

from controller.placement.design import Design
from coopcache.config import build_cluster
from coopcache.errors import BadInput
from coopcache.text.output import printable
from coopcache.text.units import format_size, parse_size
from testbed.plan.instance_file import InstanceFile

_CONTROLLER = "c1"
_TAKEN = (_CONTROLLER, "redis")  # `up` gives the second name to its embedded server.
_LARGEST_DISK = 2**50


@dataclass(frozen=True)
class ClusterOptions:
    origin_url: str
    size_unit: int
    """The bytes in one unit of the instance's sizes and capacities."""
    first_port: int


def check_cluster(path: Path, file: InstanceFile, options: ClusterOptions) -> None:
    """Finds what would stop the writing, before any time is spent on solving."""
    if path.exists():
        raise BadInput(f"--cluster: {path} exists; remove it, or choose another name")
    if not path.parent.is_dir():
        raise BadInput(f"--cluster: there is no folder {path.parent}; make it first")
    if (largest := file.instance.capacity.max() * options.size_unit) > _LARGEST_DISK:
        raise BadInput(
            f"--size-unit: a site would hold {format_size(largest)}; give the unit of the "
            "instance's sizes, such as 1B"
        )
    if options.first_port + 2 * len(file.sites) + 1 > 65535:
        raise BadInput("--first-port: the ports would pass 65535; choose a lower one")
    edge = {"name": "e", "listen": 1, "capacity": 0}
    try:
        build_cluster({"origin": [{"url": options.origin_url}], "edge": [edge]}, path.parent)
    except BadInput as error:
        raise BadInput(f"--origin-url: {str(error).partition(': ')[2]}") from None


def write_cluster(
    path: Path, file: InstanceFile, design: Design, options: ClusterOptions
) -> dict[str, str]:
    """Returns the name of each open site's edge."""
    sites = [file.sites[site] for site in design.open]
    edges = dict(zip(design.open, node_names(sites), strict=True))
    text = "\n".join([*_nodes(file, design, edges, options), *_pins(file, design, edges), ""])
    build_cluster(tomllib.loads(text), path.parent)
    try:
        with path.open("x", encoding="utf-8") as out:
            out.write(text)
    except OSError as error:
        raise BadInput(f"--cluster: {path} cannot be written: {error.strerror}") from None
    return dict(zip(sites, edges.values(), strict=True))


def node_names(sites: list[str]) -> list[str]:
    """Valid names that differ in more than case, and are as near to the sites' own as can be."""
    taken, names = set(_TAKEN), {}
    # A name that needs no change has the first claim on itself.
    for site in sorted(sites, key=lambda site: _slug(site) != site):
        stem = _slug(site)
        choices = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
        names[site] = next(name for name in choices if name.lower() not in taken)
        taken.add(names[site].lower())
    return [names[site] for site in sites]


def _slug(name: str) -> str:
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)
    )
    # Dots go too, or the folder of "a.pid" would be the pid file of "a".
    return re.sub(r"[^A-Za-z0-9_-]+", "-", letters).strip("-_")[:56] or "site"


def _nodes(
    file: InstanceFile, design: Design, edges: dict[int, str], options: ClusterOptions
) -> Iterator[str]:
    addresses = (f'"127.0.0.1:{port}"' for port in count(options.first_port))
    yield f"# Written by `coopcache plan design`. The design costs {design.cost:.8g}."
    yield '\n[cluster]\npolicy = "lru"  # The design has no links between sites.'
    yield f"\n[[origin]]\nurl = {json.dumps(options.origin_url.strip())}"
    for site, name in edges.items():
        yield ""
        yield from _comment("Site", [file.sites[site]])
        yield from _comment(
            "Serves", [file.clients[i] for i in np.flatnonzero(design.site_of == site)]
        )
        yield from _comment("Holds", [file.objects[k] for k in np.flatnonzero(design.holds[site])])
        yield f'[[edge]]\nname = "{name}"\nlisten = {next(addresses)}\nadmin = {next(addresses)}'
        yield f'capacity = "{_size(file.instance.capacity[site] * options.size_unit)}"'
    yield f'\n[[controller]]\nname = "{_CONTROLLER}"'
    yield f"rpc = {next(addresses)}\nadmin = {next(addresses)}"


def _pins(file: InstanceFile, design: Design, edges: dict[int, str]) -> Iterator[str]:
    """A rule with a bound of 0 keeps an object on an edge, if the object's name is its path."""
    for item, name in enumerate(file.objects):
        holders = [edge for site, edge in edges.items() if design.holds[site, item]]
        # A rule matches by prefix, so it must not catch another of the objects.
        if holders and name.startswith("/") and sum(o.startswith(name) for o in file.objects) == 1:
            path = quote(name, safe="/%:@!$&'()*+,;=?", errors="replace")
            bounds = ", ".join(f"{edge} = 0" for edge in holders)
            yield f'\n[[qos]]\nprefix = "{path}"\npaths = ["{path}"]\nbounds = {{ {bounds} }}'


def _comment(heading: str, names: list[str]) -> list[str]:
    text = printable(f"{heading}: {', '.join(names) or 'nothing'}")
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="#   ")


def _size(size: float) -> str:
    """The short form, unless it would round."""
    short = format_size(size).replace(" ", "").replace(".0", "")
    return short if parse_size(short) == round(size) else f"{round(size)}B"
