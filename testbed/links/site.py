"""One site under study: edge e1 and its viewers, with everything else at the far end of a link."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

from testbed.cluster_file import Table
from testbed.launcher import Launcher
from testbed.links.cluster import LinkedCluster
from testbed.links.link import LOOPBACK, Link, LinkSet
from testbed.origin.process import running_origin

EDGE = "e1"
Kind = Literal["origin", "peer", "parent", "control"]


class Site(Protocol):
    @property
    def cluster(self) -> Launcher:
        """None of its nodes has been started."""

    def origin_across(self, kind: Kind) -> str:
        """The origin's URL, for a client at the site that is to use this link."""

    def change(self, kind: Kind, link: Link) -> None: ...

    def received(self, kind: Kind) -> int:
        """Bytes that the link has carried toward the site."""


OpenSite = Callable[[Path, LinkSet, Table], AbstractContextManager[Site]]
"""Takes a folder, the links, and further arguments of `write_cluster_file`."""


@dataclass(frozen=True)
class _RelayedSite:
    cluster: LinkedCluster
    origin: str

    def origin_across(self, kind: Kind) -> str:
        return self.cluster.network.behind(self.origin, f"{EDGE}/{kind}")

    def change(self, kind: Kind, link: Link) -> None:
        self.cluster.network.set(f"{EDGE}/{kind}", link)

    def received(self, kind: Kind) -> int:
        return self.cluster.network.carried(f"{EDGE}/{kind}").received


@contextmanager
def relayed_site(folder: Path, links: LinkSet, arguments: Table) -> Iterator[Site]:
    with (
        running_origin() as origin,
        LinkedCluster(folder, origin.url, links, only=[], **arguments) as cluster,
    ):
        for other in (edge.name for edge in cluster.cluster.edges if edge.name != EDGE):
            for kind in ("origin", "peer", "control"):
                cluster.network.set(f"{other}/{kind}", LOOPBACK)
        yield _RelayedSite(cluster, origin.url)
