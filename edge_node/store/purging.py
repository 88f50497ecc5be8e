"""Makes purges durable, and frees the room of what they cover."""

import asyncio
import logging
from contextlib import suppress
from itertools import islice

from coopcache.errors import RunFailed
from edge_node.store import chunkfile
from edge_node.store.chunkfile import Damaged
from edge_node.store.index import Entry
from edge_node.store.record import Record
from edge_node.store.store import SHORTAGES, Shortage, Store

log = logging.getLogger(__name__)
# A purged path's own chunks go at once. Only its other queries need a sweep, which can wait.
_PATHS_BEFORE_A_SWEEP = 256
_BATCH = 64
_PAUSE = 0.005
_RETRY_AFTER = 1.0


class Sweeper:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._bans = store.folder.bans
        self._due = asyncio.Event()

    async def commit(self) -> None:
        """Returns once the bans would hold after a crash."""
        try:
            await self._save()
        except OSError:
            # The disk may be full. Deleting needs no room, and makes some.
            with suppress(Shortage):
                await self._sweep()
            try:
                await self._save()
            except OSError as error:
                raise RunFailed(f"the purge could not be saved: {error.strerror}") from None
        self._due.set()

    async def run(self) -> None:
        while True:
            self._due.clear()
            if self._bans.prefixes or len(self._bans.paths) >= _PATHS_BEFORE_A_SWEEP:
                try:
                    await self._sweep()
                except Shortage:
                    await asyncio.sleep(_RETRY_AFTER)
                    continue
                with suppress(OSError):
                    await self._save()
            await self._due.wait()

    async def _save(self) -> None:
        await self._store.writer.run(self._store.folder.save, self._store.folder.manifest())

    async def _sweep(self) -> None:
        store, epoch = self._store, self._bans.epoch
        await store.scanned.wait()
        # Writes that were queued before the purge must be on disk to be seen.
        await store.writer.run(lambda: None)
        entries = iter(store.index)
        while batch := list(islice(entries, _BATCH)):
            records = await store.on_reader(self._peek, batch)
            store.discard(
                entry.chunk
                for entry, record in records
                if record is None or self._bans.cover(record.key, record.epoch)
            )
            await asyncio.sleep(_PAUSE)
        # The deletions must outlast a power cut before the bans that cover them are forgotten.
        await store.writer.run(store.folder.sync)
        self._bans.retire(epoch)

    def _peek(self, entries: list[Entry]) -> list[tuple[Entry, Record | None]]:
        """No record for a file that cannot be read, and so cannot be cleared of a ban."""
        records: list[tuple[Entry, Record | None]] = []
        for entry in entries:
            try:
                with open(self._store.folder.path(entry), "rb", buffering=0) as file:
                    trailer = chunkfile.read_trailer(file.fileno())
                records.append((entry, Record.decode(trailer.record)))
            except FileNotFoundError:
                pass
            except (OSError, Damaged) as error:
                if isinstance(error, OSError) and error.errno in SHORTAGES:
                    raise
                records.append((entry, None))
        return records
