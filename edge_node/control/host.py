"""What the link to the controller needs from the edge around it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from coopcache.errors import RunFailed
from coopcache.model.links import LinkReport
from coopcache.model.locations import Locator
from coopcache.model.planning import EdgePlan, Member, PlanChange
from coopcache.process.daemon import Background
from edge_node.cooperation.cooperator import Cooperator
from edge_node.purge_gate import PurgeGate
from edge_node.roster import Roster
from edge_node.store.store import Store


class Gone(RunFailed):
    """The origin says that there is no such object."""


@dataclass(frozen=True, slots=True)
class EdgeTotals:
    """Counts since the edge started, and the state of its store."""

    uptime: float
    served: dict[str, int]
    """Bytes to viewers, by source: local, peer, parent, origin."""
    lent: int
    borrowed: int
    borrowed_from: dict[str, int]
    refusals: int
    stored_bytes: int
    stored_chunks: int
    from_origin: int = 0
    """Body bytes received from origins, whether or not a viewer was sent them."""
    not_borrowed: dict[str, int] = field(default_factory=dict)
    """Bytes fetched upstream, by why no peer lent them."""
    links: list[LinkReport] = field(default_factory=list)


class EdgeHost(Protocol):
    @property
    def plan(self) -> EdgePlan: ...

    @property
    def purge_position(self) -> int:
        """The last entry of the cluster's purge log that was applied. It survives a restart."""

    def totals(self) -> EdgeTotals: ...

    def follow(self, change: PlanChange) -> None: ...

    def set_members(self, members: list[Member]) -> None: ...

    async def purge(self, path: str, prefix: bool, position: int | None) -> None:
        """Returns once nothing that matches can be served again, even after a crash."""

    async def preload(self, path: str, rate: float, headers: Mapping[str, str]) -> int:
        """Stores an object at `rate` bytes a second (0: unpaced), and returns its length.

        Raises Gone, or RunFailed with another cause.
        """


class LiaisonHost(EdgeHost, Protocol):
    """What the links to the mapping servers need as well."""

    roster: Roster
    store: Store
    cooperator: Cooperator
    tasks: Background

    def use_mapping(self, mapping: Locator) -> None: ...

    def use_gate(self, gate: PurgeGate) -> None: ...
