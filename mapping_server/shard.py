"""One shard's state: its table, its view of the ring, and the edges that it hears. No I/O."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from coopcache.config.mapping import MappingSettings
from coopcache.generated import mapping_pb2 as pb
from coopcache.ids import ChunkId
from coopcache.model.locations import Location
from coopcache.ring import Ring
from mapping_server.changes import Changes
from mapping_server.table import Entry, MappingTable


class Shard:
    def __init__(self, name: str, settings: MappingSettings, view: pb.Ring) -> None:
        self.name = name
        self.table = MappingTable(settings)
        self.changes = Changes(settings.max_entries // 2)
        self.view = view
        self.ring = Ring(view.shards)
        self.on_ring_change: Callable[[], None] = lambda: None
        self.streams: dict[str, object] = {}
        """For each attached edge, a token of the one stream that may speak for it."""
        self._settings = settings
        self._silence: dict[str, float] = {}

    def follow(self, view: pb.Ring) -> None:
        self.view = view
        if view.shards.keys() != self.ring.names:
            self.ring = Ring(view.shards)
            self.on_ring_change()

    def holds(self, chunk: ChunkId) -> bool:
        return self.name in self.ring.shards(chunk)

    def pass_time(self, seconds: float) -> list[str]:
        """Forgets the edges that have been silent for too long, and names them.

        The caller gives the time that it meant to wait, so its own pauses count against nobody.
        """
        self._silence = {edge: silence + seconds for edge, silence in self._silence.items()}
        limit = self._settings.edge_timeout
        expired = [edge for edge, silence in self._silence.items() if silence > limit]
        for edge in expired:
            del self._silence[edge]
            self.streams.pop(edge, None)
            self.table.forget_node(edge)
        return expired

    def apply(
        self, batch: pb.Batch, edge: pb.Edge, now: float, replicated: bool
    ) -> dict[str, pb.Batch]:
        """Takes in all of a batch but its lookups. Returns what is for other shards, by name.

        `replicated` says that the sender writes to both shards of a chunk, as edges do.
        """
        table, node, address = self.table, edge.name, edge.address
        self._apply_marks(batch, node)
        self.changes.note(batch.stored[:] + batch.dropped[:] + batch.counted[:] + batch.echoes[:])
        strays: defaultdict[str, pb.Batch] = defaultdict(pb.Batch)
        only_here, forwarded = (self.name,), batch.forwarded

        def takers(chunk: ChunkId) -> tuple[str, ...]:
            shards = self.ring.shards(chunk)
            return only_here if forwarded or (replicated and self.name in shards) else shards

        for chunk, size in zip(batch.stored[:], batch.stored_sizes[:], strict=True):
            for shard in takers(chunk):
                if shard == self.name:
                    table.stored(chunk, size, node, address, now)
                else:
                    strays[shard].stored.append(chunk)
                    strays[shard].stored_sizes.append(size)
        for chunk in batch.dropped[:]:
            table.dropped(chunk, node)
            for shard in takers(chunk):
                if shard != self.name:
                    strays[shard].dropped.append(chunk)
        for chunk, requests in zip(batch.counted[:], batch.counted_requests[:], strict=True):
            for shard in takers(chunk):
                if shard == self.name:
                    table.count(chunk, requests, now)
                else:
                    strays[shard].counted.append(chunk)
                    strays[shard].counted_requests.append(requests)
        for chunk in filter(self.holds, batch.echoes[:]):
            if self._settings.activation == "delay":
                table.locate(chunk, node, address, now)  # The lookup is what lists the edge.
            else:
                table.count(chunk, 1, now)
        if batch.inventory_ends:
            table.end_relisting(node)
        return strays

    def locate(
        self, chunks: Sequence[ChunkId], edge: pb.Edge, counted: bool, now: float
    ) -> list[Location]:
        if counted:
            self.changes.note(chunks)
        locate, node, address = self.table.locate, edge.name, edge.address
        return [locate(chunk, node, address, now, counted) for chunk in chunks]

    def take_over(self, entries: Iterable[tuple[ChunkId, Entry]], now: float) -> int:
        """Merges entries from another shard or from Redis, and says how many were its own."""
        taken = 0
        for chunk, entry in entries:
            if self.holds(chunk):
                # An attached edge speaks for itself, and may have dropped the chunk since.
                listings = tuple(one for one in entry.listings if one.node not in self.streams)
                for listing in listings:
                    self._silence.setdefault(listing.node, 0.0)
                self.table.merge(chunk, entry._replace(listings=listings), now)
                self.changes.note((chunk,))
                taken += 1
        return taken

    def _apply_marks(self, batch: pb.Batch, node: str) -> None:
        if node:
            self._silence[node] = 0.0
        if batch.HasField("ring") and batch.ring.as_of > self.view.as_of:
            self.follow(batch.ring)
        if batch.half_life:
            self.table.half_life = batch.half_life
        if batch.inventory_begins:
            self.table.begin_relisting(node)
