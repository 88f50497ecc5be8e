"""The edges that this one may connect to: those in its file, and those the controller names."""

import logging

from coopcache.config import Cluster, Endpoint
from coopcache.errors import BadInput
from coopcache.model.planning import Member
from coopcache.model.topology import Topology, domain_of

log = logging.getLogger(__name__)


class Roster:
    def __init__(self, cluster: Cluster, name: str) -> None:
        self.name = name
        self._live: list[Member] = []
        self.refile(cluster)

    def refile(self, cluster: Cluster) -> None:
        self._filed = {edge.name: cluster.member(edge) for edge in cluster.edges}
        self.me = self._filed[self.name]
        self.update(self._live)

    def update(self, live: list[Member]) -> None:
        self._live = live
        members = self._filed | {member.name: member for member in live} | {self.name: self.me}
        parents = {
            name: member.parent if member.parent in members else None
            for name, member in members.items()
        }
        try:
            topology = Topology(parents, {name: each.address for name, each in members.items()})
            endpoints = {
                name: Endpoint.parse(member.peer)
                for name, member in members.items()
                if member.peer and name != self.name
            }
        except BadInput as error:
            log.warning("the edges' cluster files disagree, so the roster is unchanged: %s", error)
            return
        self._topology, self._endpoints = topology, endpoints
        self.ancestors = topology.ancestors(self.name)
        self.has_peers = bool(endpoints.keys() - set(self.ancestors))
        self.has_children = bool(topology.children(self.name))
        present = [member.name for member in live] or list(members)
        self.leaves = sum(not topology.children(name) for name in present)

    def endpoint(self, name: str) -> Endpoint | None:
        return self._endpoints.get(name)

    def ways_into(self, domain: int) -> list[str]:
        """A domain's entrance. One with no parent has none, so its members are asked in turn."""
        if entrance := self._topology.entrance(domain):
            return [entrance]
        return [name for name, own in self._topology.addresses.items() if domain_of(own) == domain]
