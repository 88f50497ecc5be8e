"""What fetches can draw on."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from coopcache.config.tuning import Limits
from coopcache.model.locations import Locator
from coopcache.process.daemon import Background
from edge_node.cooperation.breadcrumbs import Breadcrumbs
from edge_node.cooperation.cooperator import Cooperator
from edge_node.metrics import EdgeMetrics
from edge_node.roster import Roster
from edge_node.routes import Target
from edge_node.store.bans import Bans
from edge_node.upstream.links import LinkEstimate, Links, Pace
from edge_node.upstream.origin import Origin
from edge_node.upstream.origins import Origins
from edge_node.upstream.peers import Peers


@dataclass
class Network:
    chunk_size: int
    limits: Limits
    roster: Roster
    origins: Origins
    peers: Peers
    links: Links
    cooperator: Cooperator
    crumbs: Breadcrumbs
    bans: Bans
    metrics: EdgeMetrics
    tasks: Background
    always_locate: bool
    """The policy needs the mapping server's answer, even where the plan names a lender."""
    mapping: Locator | None = None
    borrowed_from: Counter[str] = field(default_factory=Counter)

    @property
    def ancestors(self) -> Sequence[str]:
        return self.roster.ancestors

    def ways_into(self, domain: int) -> list[str]:
        return self.roster.ways_into(domain)

    def pace(self, name: str) -> Pace | None:
        if not self.peers.is_up(name):
            return None
        return self.links.pace(name, self.limits.borrow_delay, time.monotonic())

    def origin(self, target: Target) -> Origin:
        return self.origins.of(target.origin)

    def origin_link(self, target: Target) -> LinkEstimate:
        return self.links.origins[target.origin.name]

    def upstream_pace(self, target: Target) -> Pace:
        """Of the link that a miss would cross if nothing were borrowed."""
        parent = next(filter(self.peers.is_up, self.roster.ancestors), None)
        link = self.links.edges[parent] if parent else self.origin_link(target)
        return link.pace(time.monotonic())
