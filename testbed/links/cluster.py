"""A real cluster in which every edge is a site with links of its own."""

import threading
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from coopcache.config import EdgeConfig, Endpoint
from testbed.cluster_file import Table, origin_tables, write_cluster_file
from testbed.launcher import Launcher
from testbed.links.link import LinkSet
from testbed.links.network import Network, address_of, at_port
from testbed.links.relay import Route, Way
from testbed.ports import free_ports

BEHIND = "127.0.0.2"
"""Daemons listen here. They dial each other at 127.0.0.1, where the relay listens."""


class LinkedCluster(Launcher):
    """Takes the arguments of `write_cluster_file`. With no `links`, nothing is relayed.

    The links of edge e1 are named e1/origin, e1/peer, e1/parent and e1/control in `network`.
    Viewers and admin requests cross none.
    """

    def __init__(
        self,
        folder: Path,
        origin: str | Table | Sequence[Table],
        links: LinkSet | None = None,
        *,
        only: Sequence[str] | None = None,
        restart: bool = False,
        cancel: threading.Event | None = None,
        **arguments: Any,
    ) -> None:
        self.links, self.network = links, Network()
        self._origins: dict[int, str] = {}
        self._relaying = ExitStack()
        if links:
            origin = [self._relayed(table) for table in origin_tables(origin)]
            arguments["bind"] = BEHIND
        file = write_cluster_file(folder, origin, **arguments)
        super().__init__(file, only=only, restart=restart, cancel=cancel)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self.links:
                stack.enter_context(self.network)
                self._lay(self.links)
            super().__enter__()
            self._relaying = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._relaying:
            super().__exit__()

    def _relayed(self, origin: Table) -> Table:
        [port] = free_ports(1)
        self._origins[port] = origin["url"]
        return {**origin, "url": at_port(origin["url"], port)}

    def _lay(self, links: LinkSet) -> None:
        sites = [edge.name for edge in self.cluster.edges]
        for node in self.cluster.nodes:
            self.network.know(node.name, self.folder / f"{node.name}.pid")
        self.network.equip(sites, links)
        for port, url in self._origins.items():
            ways = {site: Way([f"{site}/origin"]) for site in sites}
            self.network.listen(port, Route(address_of(url), ways=ways))
        servers = (*self.cluster.controllers, *self.cluster.mapping_servers)
        to_control = {site: Way([f"{site}/control"]) for site in sites}
        to_control |= {server.name: Way() for server in servers}
        for server in servers:
            self._listen(server.name, server.endpoints()["rpc"], to_control)
        for edge in self.cluster.edges:
            if edge.peer:
                self._listen(edge.name, edge.peer, {site: self._way(site, edge) for site in sites})

    def _listen(self, owner: str, dialled: Endpoint, ways: dict[str, Way]) -> None:
        self.network.listen(dialled.port, Route((BEHIND, dialled.port), ways=ways, owner=owner))

    def _way(self, caller: str, callee: EdgeConfig) -> Way:
        ancestors = self.cluster.topology.ancestors
        if callee.name in ancestors(caller):
            return Way(out=[f"{caller}/parent"])
        if caller in ancestors(callee.name):
            return Way(into=[f"{callee.name}/parent"])
        return Way([f"{caller}/peer"], [f"{callee.name}/peer"])
