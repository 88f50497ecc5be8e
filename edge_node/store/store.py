"""The chunk store: the folder, its index and the policy, kept in step without blocking the loop."""

import asyncio
import errno
import logging
import os
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, TypeVar

from coopcache.ids import ChunkId, nth_chunk, object_id
from edge_node.cooperation.policies.base import Arrival
from edge_node.cooperation.policies.planned import Planned
from edge_node.http.request import Refusal
from edge_node.metrics import EdgeMetrics
from edge_node.outcomes import DiskFault
from edge_node.store import chunkfile
from edge_node.store.chunkfile import Buffer, Damaged
from edge_node.store.folder import Folder
from edge_node.store.hot import Chunk, HotChunks
from edge_node.store.index import LAST_POSITION, Entry, Index
from edge_node.store.record import Edition, Record
from edge_node.store.workers import Workers

log = logging.getLogger(__name__)
_RESTORED_AT_ONCE = _EVICTED_AT_ONCE = 256
_COMPLAIN_EVERY = 10.0
# Fills keep their memory until written, so a disk this far behind must not be given more.
_STALLED = 2.0
SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
"""Errors that say nothing about the file."""
_Result = TypeVar("_Result")


class Shortage(Refusal):
    def __init__(self, cause: str | None) -> None:
        super().__init__(503, f"the edge cannot read its store for now: {cause}")


class Store:
    def __init__(
        self, folder: Folder, policy: Planned, hot: HotChunks, metrics: EdgeMetrics
    ) -> None:
        self.folder = folder
        self.policy = policy
        self.index = Index()
        self.hot = hot
        self.scanned = asyncio.Event()
        self.on_stored: Callable[[ChunkId, int], None] = lambda chunk, size: None
        self.on_dropped: Callable[[ChunkId], None] = lambda chunk: None
        self.before_admitting: Callable[[], None] = lambda: None
        self.readers = Workers(4)
        # One writer keeps order: room is freed before it is used, so capacity holds on disk.
        self.writer = Workers(1)
        self._metrics = metrics
        self._capacity = policy.capacity
        self._writing: dict[ChunkId, Entry] = {}
        self._scans: dict[int, asyncio.Task[None]] = {}
        self._quiet_until = 0.0

    def close(self) -> None:
        for scan in self._scans.values():
            scan.cancel()
        self.readers.close()
        self.writer.close()
        self.folder.close()

    async def scan(self) -> None:
        for shard in range(self.folder.shards):
            await self._scanned(shard)
        self.scanned.set()

    async def resize(self, capacity: int) -> None:
        """Shrinks in steps, between which viewers are served. The last call has its way."""
        self._capacity = capacity
        await self.scanned.wait()
        while self.policy.capacity != self._capacity:
            used = self.policy.used
            step = used * _EVICTED_AT_ONCE // max(len(self.index), 1)
            evicted = self.policy.resize(max(self._capacity, used - step), time.monotonic())
            self._metrics.evictions.inc(len(evicted))
            await self.writer.run(self.folder.delete, [self._unlist(chunk) for chunk in evicted])

    async def family(self, family: int) -> list[Entry]:
        """The stored chunks of a cache key. After a start, it reads that key's shard first."""
        if not self.scanned.is_set():
            await self._scanned(family % self.folder.shards)
        return self.written(family)

    def written(self, family: int) -> list[Entry]:
        """The same, for use once the scan has ended."""
        return [entry for entry in self.index.family(family) if entry.chunk not in self._writing]

    def holds(self, record: Record, index: int) -> bool:
        chunk = record.chunk(index)
        return chunk in self.index and chunk not in self._writing and not record.dropped

    def entries(self, record: Record) -> list[Entry]:
        family = self.index.family(object_id(record.key))
        return [entry for entry in family if entry.chunk == record.chunk(entry.position)]

    def inventory(self) -> Iterable[tuple[ChunkId, int]]:
        return ((entry.chunk, entry.size) for entry in self.index)

    def open_to_send(self, edition: Edition, index: int, now: float) -> Chunk | None:
        """For the edition in force. None unless the chunk needs no waiting."""
        chunk_id = nth_chunk(edition.object_hash, index)
        if chunk := self.hot.get(chunk_id, edition.version, now):
            return chunk
        entry = self.index.get(chunk_id)
        if entry is None or chunk_id in self._writing:
            return None
        return self._kept_open(self._at_once(entry, edition), edition.version)

    async def open(self, record: Record, index: int) -> Chunk | None:
        if not self.holds(record, index):
            return None
        if chunk := self.hot.get(record.chunk(index), record.version, time.monotonic()):
            return chunk
        entry = self.index.get(record.chunk(index))
        assert entry
        chunk = self._at_once(entry, record) or await self._read(
            entry, record.identity(index), condemn=lambda: not record.dropped
        )
        return self._kept_open(chunk, record.version) if self.holds(record, index) else chunk

    def _at_once(self, entry: Entry, edition: Edition) -> Chunk | None:
        return Chunk.at_once(self.folder.path(entry), entry, edition.identity(entry.position))

    def _kept_open(self, chunk: Chunk | None, version: str) -> Chunk | None:
        """For a chunk that has been checked, and is still stored."""
        if chunk:
            self.index.mark_verified(chunk.id)
            self.hot.add(chunk, version, time.monotonic())
        return chunk

    async def on_reader(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """Runs a read in a thread. Raises Shortage if closing idle files does not help."""
        for _ in range(2):
            try:
                return await self.readers.run(function, *arguments)
            except OSError as error:
                if error.errno not in SHORTAGES:
                    raise
                cause = error.strerror
                self.hot.close_some()
        self._complain("cannot read the store: %s", cause)
        raise Shortage(cause)

    def record_at_once(self, entry: Entry) -> Record | None:
        return self._record_in(Chunk.at_once(self.folder.path(entry), entry, None), entry)

    async def read_record(self, entry: Entry) -> Record | None:
        return self._record_in(await self._read(entry, None, condemn=lambda: True), entry)

    def _record_in(self, chunk: Chunk | None, entry: Entry) -> Record | None:
        if chunk is None:
            return None
        record = Record.decode(chunk.record)
        if entry.chunk in self.index and entry.chunk not in self._writing:
            self._kept_open(chunk, record.version)
        return record

    async def put(
        self, record: Record, index: int, parts: Sequence[Buffer], arrival: Arrival
    ) -> bool:
        """Stores a complete chunk, if the policy wants it and the disk takes it."""
        chunk = record.chunk(index)
        # Until the scan ends, nobody knows how much room is in use.
        if record.dropped or chunk in self.index or not self.scanned.is_set():
            return self.holds(record, index)
        if self.writer.lag > _STALLED or index > LAST_POSITION:
            return False
        encoded = self._encode(record)
        length = sum(map(len, parts))
        size = chunkfile.footprint(length, len(encoded))
        self.before_admitting()
        evicted = self.policy.admit(chunk, size, arrival, time.monotonic())
        if evicted is None:
            return False
        if chunk in evicted:
            self._delete([victim for victim in evicted if victim != chunk])
            return False
        self._metrics.evictions.inc(len(evicted))
        victims = [self._unlist(victim) for victim in evicted]
        entry = Entry(object_id(record.key), chunk, index, size, verified=True)
        self._writing[chunk] = entry
        self.index.add(entry)
        # A peer that asks before the write ends is served from the fill.
        self.on_stored(chunk, size)
        try:
            await self.writer.run(
                self._replace, victims, entry, parts, record.identity(index), encoded
            )
        except OSError as error:
            self._fault(DiskFault.WRITE, entry, error.strerror)
            if self._writing.get(chunk) is entry:
                self.discard([chunk])
        if self._writing.get(chunk) is not entry:
            return False
        del self._writing[chunk]
        return True

    def save_record(self, record: Record) -> None:
        """Writes a changed record into the object's first stored chunk, where it is read from."""
        record.changed()
        if not record.dropped and (entries := self.entries(record)):
            first = min(entries, key=lambda entry: entry.position)
            identity = record.identity(first.position)
            self.writer.run(self.folder.replace_record, first, identity, self._encode(record))

    def discard(self, chunks: Iterable[ChunkId]) -> None:
        held = [chunk for chunk in chunks if chunk in self.index]
        for chunk in held:
            self.policy.forget(chunk)
        self._delete(held)

    def cut_short(self, chunk: ChunkId) -> None:
        """An open file failed to give its bytes."""
        if (entry := self.index.get(chunk)) and chunk not in self._writing:
            self._fault(DiskFault.DAMAGED, entry, "it was cut short")
            self.discard([chunk])

    def _encode(self, record: Record) -> bytes:
        if record.epoch != self.folder.bans.epoch:
            record.epoch = self.folder.bans.epoch
            record.changed()
        return record.encode()

    def _replace(
        self,
        victims: list[Entry],
        entry: Entry,
        parts: Sequence[Buffer],
        identity: bytes,
        record: bytes,
    ) -> None:
        self.folder.delete(victims)
        self.folder.write(entry, parts, identity, record)

    def _delete(self, chunks: list[ChunkId]) -> None:
        if chunks:
            self.writer.run(self.folder.delete, [self._unlist(chunk) for chunk in chunks])

    def _unlist(self, chunk: ChunkId) -> Entry:
        self.hot.remove(chunk)
        self._writing.pop(chunk, None)
        self.on_dropped(chunk)
        return self.index.remove(chunk)

    async def _read(
        self, entry: Entry, identity: bytes | None, condemn: Callable[[], bool]
    ) -> Chunk | None:
        try:
            chunk = await self.on_reader(Chunk.read, self.folder.path(entry), entry, identity)
        except (OSError, Damaged, LookupError) as error:
            # The chunk may simply have been evicted or replaced while the read waited.
            if (
                self.index.get(entry.chunk) == entry
                and entry.chunk not in self._writing
                and condemn()
            ):
                if not isinstance(error, LookupError):
                    kind = DiskFault.DAMAGED if isinstance(error, Damaged) else DiskFault.READ
                    self._fault(kind, entry, getattr(error, "strerror", str(error)))
                self.discard([entry.chunk])
            return None
        return chunk

    async def _scanned(self, shard: int) -> None:
        if shard not in self._scans:
            self._scans[shard] = asyncio.create_task(self._restore(shard))
        await asyncio.shield(self._scans[shard])

    async def _restore(self, shard: int) -> None:
        try:
            names = iter(await self.readers.run(self.folder.scan, shard))
        except OSError as error:
            self._metrics.disk_faults[DiskFault.READ].inc()
            log.error("cannot list %s: %s", error.filename, error.strerror)
            return
        while batch := list(islice(names, _RESTORED_AT_ONCE)):
            now = time.monotonic()
            for entry in filter(None, (self.folder.entry(shard, name) for name in batch)):
                if entry.chunk in self.index:
                    self.writer.run(self.folder.delete, [entry])
                    continue
                self.index.add(entry)
                self._delete(self.policy.restore(entry.chunk, entry.size, now))
            await asyncio.sleep(0)

    def _fault(self, kind: DiskFault, entry: Entry, cause: str | None) -> None:
        self._metrics.disk_faults[kind].inc()
        path = os.fsdecode(self.folder.path(entry))
        self._complain("disk fault (%s) on %s: %s", kind, path, cause)

    def _complain(self, message: str, *details: object) -> None:
        if (now := time.monotonic()) >= self._quiet_until:
            self._quiet_until = now + _COMPLAIN_EVERY
            log.warning(message, *details)
