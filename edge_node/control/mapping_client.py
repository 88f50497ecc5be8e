"""An edge's view of the mapping servers: routes lookups and notices round the ring."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from coopcache.config import Cluster
from coopcache.generated import mapping_pb2 as pb
from coopcache.ids import ChunkId
from coopcache.model.locations import Digest, Location
from coopcache.model.planning import Member
from coopcache.process.daemon import Background
from coopcache.process.trust import Trust
from coopcache.ring import Ring
from coopcache.rpc.mapping_wire import configured_origins, configured_ring
from edge_node.control.shard_link import ShardLink
from edge_node.control.shard_outbox import MAX_LOOKUPS, MAX_NOTICES

# How long news waits at a replica for a lookup to ride with.
_AT_LEISURE = 0.1
_FAREWELL = 2.0
log = logging.getLogger(__name__)


class MappingClient:
    """Writes to both shards of a chunk, and reads from the first that is responsive."""

    def __init__(
        self,
        cluster: Cluster,
        member: Member,
        trust: Trust,
        inventory: Callable[[], Iterable[tuple[ChunkId, int]]],
    ) -> None:
        self._cluster = cluster
        self._edge = pb.Edge(name=member.name, address=member.address)
        self._trust = trust
        self._inventory = inventory
        self._ring = Ring()
        self._view = configured_ring(cluster)
        self._ring_source = ""
        self._links: dict[str, ShardLink] = {}
        self._streams: dict[str, asyncio.Task[None]] = {}
        self._background = Background()
        self._half_life = 0.0
        self._must_announce = asyncio.Event()
        self._unannounced: dict[ChunkId, int] = {}

    @property
    def connected(self) -> bool:
        """Whether any shard answers."""
        return any(link.responsive for link in self._links.values())

    @property
    def shards(self) -> dict[str, bool]:
        """The ring's members, and whether each answers."""
        return {name: self._links[name].responsive for name in sorted(self._ring.names)}

    async def run(self) -> None:
        try:
            self._follow(self._view)
            while True:
                await self._must_announce.wait()
                self._must_announce.clear()
                await self._announce()
        finally:
            await self._background.close()

    async def locate(self, chunk: ChunkId) -> Location | None:
        """Counts one request. None if neither of the chunk's shards answers in time."""
        links = self._route(chunk)
        for link in links:
            if not (link.responsive and link.outbox):
                continue
            if found := await link.ask(link.outbox, (chunk,), counted=True):
                for replica in links:
                    if replica is not link and replica.outbox:
                        replica.outbox.echoes.append(chunk)
                        replica.send_within(_AT_LEISURE)
                return found[0]
        return None

    @property
    def round_trip(self) -> float:
        """Of the most distant shard that answers."""
        links = self._links.values()
        return max((link.round_trips.smoothed for link in links if link.responsive), default=0)

    async def survey(self, chunks: Sequence[ChunkId], count_first: bool) -> dict[ChunkId, Location]:
        """Asks all shards at once. Chunks that none answers for in time are left out."""
        found: dict[ChunkId, Location] = {}
        by_shards: defaultdict[tuple[str, ...], list[ChunkId]] = defaultdict(list)
        for chunk in chunks[count_first:]:
            by_shards[self._ring.shards(chunk)].append(chunk)
        work = [self._resolve_counted(chunk, found) for chunk in chunks[:count_first]]
        work += [self._resolve(part, found) for part in by_shards.values()]
        await (work[0] if len(work) == 1 else asyncio.gather(*work))
        return found

    def stored(self, chunk: ChunkId, size: int) -> None:
        self._notify(chunk, size)

    def dropped(self, chunk: ChunkId) -> None:
        self._notify(chunk, None)

    def refile(self, cluster: Cluster) -> None:
        self._cluster = cluster
        if self._links:
            self._follow(self._view)

    def relist(self, inventory: Callable[[], Iterable[tuple[ChunkId, int]]]) -> None:
        """Replaces all that the shards list for this edge."""
        self._inventory = inventory
        self._unannounced.clear()
        for link in self._links.values():
            link.told = None
        self._must_announce.set()

    async def flush(self) -> None:
        """Before leaving. A shard that is too slow to hear our last word forgets us in time."""
        await asyncio.sleep(0)
        with suppress(TimeoutError):
            async with asyncio.timeout(_FAREWELL):
                links = [link for link in self._links.values() if link.responsive]
                await asyncio.gather(*(link.round_trip() for link in links))

    async def exchange(self, digest: Digest) -> dict[ChunkId, Location]:
        """Doubts that no shard answers are left out of the result."""
        changed = digest.half_life and digest.half_life != self._half_life
        self._half_life = digest.half_life or self._half_life
        for chunk, requests in digest.requests.items():
            for link in self._route(chunk):
                if outbox := link.outbox:
                    outbox.counts[chunk] = outbox.counts.get(chunk, 0) + requests
        for link in self._links.values():
            if link.outbox and (changed or link.outbox.counts):
                link.outbox.half_life = self._half_life
                link.send_now()
        for link in list(self._links.values()):
            await link.counts_sent()  # Doubts must not overtake them.
        return await self.survey(digest.doubts, count_first=False)

    async def _resolve_counted(self, chunk: ChunkId, found: dict[ChunkId, Location]) -> None:
        if location := await self.locate(chunk):
            found[chunk] = location

    async def _resolve(self, chunks: list[ChunkId], found: dict[ChunkId, Location]) -> None:
        """Asks about chunks that share their shards, a batch at a time so that misses get by."""
        for start in range(0, len(chunks), MAX_LOOKUPS):
            part = chunks[start : start + MAX_LOOKUPS]
            for link in self._route(part[0]):
                if not (link.responsive and link.outbox):
                    continue
                if locations := await link.ask(link.outbox, part, counted=False):
                    found.update(zip(part, locations, strict=True))
                    break

    def _route(self, chunk: ChunkId) -> list[ShardLink]:
        return [self._links[name] for name in self._ring.shards(chunk)]

    def _notify(self, chunk: ChunkId, size: int | None) -> None:
        # An announcement under way must not contradict this later.
        self._unannounced.pop(chunk, None)
        answered = False
        for link in self._route(chunk):
            if link.outbox:
                link.outbox.notices[chunk] = size
                link.send_within(_AT_LEISURE if answered else link.patience)
                answered |= link.responsive

    def _on_ring(self, link: ShardLink, answer: pb.Answer) -> None:
        if self._supersedes(answer.ring, link.name):
            self._view, self._ring_source = answer.ring, link.name
            self._follow(answer.ring)
        if answer.origins and link.outbox:  # Only a stream's first answer has them.
            if list(answer.origins) != configured_origins(self._cluster):
                log.warning("mapping server %s names other origins than this edge has", link.name)
            link.outbox.half_life, link.outbox.ring = self._half_life, self._view
            self._must_announce.set()

    def _supersedes(self, ring: pb.Ring, source: str) -> bool:
        # Without Redis no ring is newer than another, so stay with one shard's word.
        if self._ring_source in (source, ""):
            return bool(ring.as_of or not self._view.as_of)
        return ring.as_of > self._view.as_of

    def _follow(self, ring: pb.Ring) -> None:
        # The file's shards stay as places to learn the ring from, whether they are on it or not.
        # The file also knows best how they are reached from here.
        wanted = dict(ring.shards) | dict(configured_ring(self._cluster).shards)
        for name, link in list(self._links.items()):
            if wanted.get(name) != link.endpoint:
                del self._links[name]
                self._streams.pop(name).cancel()
        for name in wanted.keys() - self._links.keys():
            link = ShardLink(name, wanted[name], self._cluster.mapping, self._on_ring)
            self._links[name] = link
            self._streams[name] = self._background.spawn(link.run(self._edge, self._trust))
        if ring.shards.keys() != self._ring.names:
            log.info("the mapping ring is %s", ", ".join(sorted(ring.shards)))
            for link in self._links.values():
                # It has missed notices under a ring that it was never told about.
                if link.told is not self._ring:
                    link.told = None
                if link.outbox:
                    link.outbox.ring = ring
            self._ring = Ring(ring.shards)
            self._must_announce.set()

    async def _announce(self) -> None:
        """Tells each shard of the stored chunks in the range that it has gained."""
        ring = self._ring
        behind = {
            name: (link, link.outbox, link.told)
            for name, link in self._links.items()
            if link.outbox and link.told is not ring and name in ring.names
        }
        for _, outbox, told in behind.values():
            if told is None:
                outbox.inventory_begins, outbox.inventory_ends = True, False
        self._unannounced = dict(self._inventory()) if behind else {}
        while self._unannounced and ring is self._ring:
            for _ in range(min(MAX_NOTICES, len(self._unannounced))):
                chunk, size = self._unannounced.popitem()
                for name in behind.keys() & ring.shards(chunk):
                    _, outbox, told = behind[name]
                    if told is None or name not in told.shards(chunk):
                        outbox.notices[chunk] = size
            # Otherwise gRPC buffers seconds of work, and lookups and pings wait behind it.
            await asyncio.gather(*(link.round_trip() for link, _, _ in behind.values()))
        self._unannounced = {}
        for link, outbox, told in behind.values():
            if link.outbox is outbox and ring is self._ring:
                link.told = ring
                outbox.inventory_ends |= told is None
                link.send_now()
