"""A site with coopcache and its rivals, and the measuring that all cases share."""

import statistics
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path

from coopcache.errors import RunFailed
from testbed.bench import servers
from testbed.bench.links.viewing import Viewers, new_objects, seconds_until
from testbed.bench.nginx_fleet import nginx_fleet
from testbed.links import LinkSet
from testbed.links.site import EDGE, Kind, Site
from testbed.origin.synthetic import Content

MiB = 2**20
HOLDER = "e2"
CAPACITY = 512 * MiB
Figures = dict[str, object]
# The rivals meter nothing and learn nothing, so a few requests show what they do.
_RIVALS_REQUESTS = 3
_PATIENCE = 30


@dataclass(frozen=True)
class Contender:
    name: str
    url: str


@dataclass(frozen=True)
class Measured:
    system: str
    seconds: list[float]
    served: int
    from_origin: int
    from_holder: int

    @property
    def kept_off_origin(self) -> float:
        return max(0.0, 1 - self.from_origin / self.served)

    def beside(self, direct: "Measured") -> Figures:
        """Each request is set against direct's of the same turn, as the first pays slow start."""
        turns = list(
            zip(self.seconds, chain(direct.seconds, repeat(direct.seconds[-1])), strict=False)
        )
        return {
            "system": self.system,
            "requests": len(self.seconds),
            "median_seconds": statistics.median(self.seconds),
            "slowest_seconds": max(self.seconds),
            "times_direct": statistics.median(ours / theirs for ours, theirs in turns),
            "most_added_seconds": max(ours - theirs for ours, theirs in turns),
            "origin_mib": self.from_origin / MiB,
            "holder_mib": self.from_holder / MiB,
            "kept_off_origin": self.kept_off_origin,
            "seconds": self.seconds,
        }


class Trial:
    def __init__(self, site: Site, links: LinkSet, folder: Path, stack: ExitStack) -> None:
        self.site, self.links, self.cluster = site, links, site.cluster
        self.viewers = stack.enter_context(closing(Viewers()))
        self._folder, self._stack = folder, stack

    def start(self) -> Contender:
        names = [node.name for node in self.cluster.cluster.nodes]
        edges = [edge.name for edge in self.cluster.cluster.edges]
        self.cluster.start(*(name for name in names if name not in edges))
        self.cluster.start(*edges)
        return self._warmed("coopcache", self.cluster.url(EDGE))

    def rivals(self, holder: Kind | None = None) -> Iterator[Contender]:
        """Direct comes first. Across the `holder` link, the origin stands for a full cache."""
        origin = self.site.origin_across("origin")
        yield self._warmed("direct", origin)
        yield self._plain_nginx("nginx", origin)
        sliced = servers.nginx(origin, self._subfolder("sliced"), CAPACITY, None)
        yield self._warmed("nginx, sliced", self._stack.enter_context(sliced).url)
        if holder:
            yield self._plain_nginx(f"nginx, to the {holder}", self.site.origin_across(holder))

    def held(self, count: int, size: int) -> list[str]:
        """New objects that the holder has, and has had time to announce."""
        paths = new_objects(count, size)
        for path in paths:
            self.cluster.admin(HOLDER, "/preload", {"path": path})
        cluster = self.cluster.cluster
        if cluster.mapping_servers:
            chunks = self.cluster.admin(HOLDER)["stored_chunks"]
            if seconds_until(lambda: self._listed() >= chunks, _PATIENCE) is None:
                raise RunFailed("the mapping server did not hear of the holder's chunks")
            time.sleep(cluster.settings.report_every + 2 * self.links.control.round_trip)
        return paths

    def measure(self, who: Contender, paths: Sequence[str], every: float | None = None) -> Measured:
        origin, holder = self.site.received("origin"), self._from_holder()
        seconds = self.viewers.fetch(who.url, paths, every)
        return Measured(
            who.name,
            seconds,
            sum(Content(path).size for path in paths),
            self.site.received("origin") - origin,
            self._from_holder() - holder,
        )

    def compare(
        self, ours: Measured, rivals: Sequence[Contender], most: int = _RIVALS_REQUESTS
    ) -> list[Figures]:
        """Has the rivals fetch objects of the same size, new to them: nginx `most` times."""
        count, size = min(_RIVALS_REQUESTS, len(ours.seconds)), ours.served // len(ours.seconds)
        direct = self.measure(rivals[0], new_objects(count, size))
        theirs = [self.measure(rival, new_objects(min(count, most), size)) for rival in rivals[1:]]
        return [measured.beside(direct) for measured in (direct, *theirs, ours)]

    def _listed(self) -> int:
        return int(self.cluster.admin("m1")["entries"])

    def _from_holder(self) -> int:
        return self.site.received("peer") + self.site.received("parent")

    def _plain_nginx(self, name: str, upstream: str) -> Contender:
        fleet = nginx_fleet(upstream, self._subfolder(name), 1, 1024, False)
        return self._warmed(name, self._stack.enter_context(fleet).urls[0])

    def _subfolder(self, name: str) -> Path:
        folder = self._folder / "".join(filter(str.isalpha, name))
        folder.mkdir()
        return folder

    def _warmed(self, name: str, url: str) -> Contender:
        """One small request opens its upstream connection."""
        self.viewers.fetch(url, new_objects(1, 1024))
        return Contender(name, url)
