"""Records by cache key: the recent ones in memory, the rest in their chunks' files."""

import time
from collections import OrderedDict
from operator import attrgetter
from typing import TypeVar
from urllib.parse import unquote
from weakref import WeakValueDictionary

from coopcache.ids import ChunkId, nth_chunk, object_id
from edge_node.http.freshness import Freshness
from edge_node.http.vary import variant_of
from edge_node.path.ask import Ask
from edge_node.path.describe import freshness_of
from edge_node.path.resource import Resource
from edge_node.path.summaries import Summaries
from edge_node.routes import Target
from edge_node.store.bans import matches
from edge_node.store.index import Entry
from edge_node.store.record import Record, variant_id
from edge_node.store.store import Store

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")
_POSITION = attrgetter("position")
_MOST_VARIANTS = 32
_MOST_ORIGINS = 8
_MOST_HINTS = 1024
# How long other edges' copies are distrusted after a change that they may not have heard of.
_SUSPECT_FOR = 60.0


def _weight(key: str) -> int:
    return 2500 + 3 * len(key)


class Catalog:
    def __init__(self, store: Store, memory: int) -> None:
        self.summaries = Summaries(store.folder.bans, memory // 2)
        self._recent: OrderedDict[str, Resource] = OrderedDict()
        self._store = store
        self._free_memory = memory // 2
        # Finds a resource that has left `_recent` while a request still uses it.
        self._alive: WeakValueDictionary[str, Resource] = WeakValueDictionary()
        self._vary_by_kind: dict[tuple[str, str], frozenset[str]] = {}
        self._suspect: dict[tuple[str, bool], float] = {}

    def resource(self, key: str) -> Resource:
        if resource := self._recent.get(key):
            self._recent.move_to_end(key)
            return resource
        self._recent[key] = self._alive[key] = resource = self._alive.get(key) or Resource(key)
        self._free_memory -= _weight(key)
        while self._free_memory < 0:
            self._free_memory += _weight(self._recent.popitem(last=False)[0])
        return resource

    def recall(self, target: Target) -> Resource | None:
        """The resource as memory has it or, if that takes no wait, as a file with no Vary has it.

        One that is read from a file is not kept, so a purge cannot find it: use it at once.
        """
        key, store = target.key, self._store
        resource = self.resource(key) if key in self._alive else Resource(key)
        if resource.vary is not None:
            return resource
        family = object_id(key)
        entries = store.written(family) if store.scanned.is_set() else []
        if not entries or any(each.chunk != nth_chunk(family, each.position) for each in entries):
            return None
        if record := store.record_at_once(min(entries, key=_POSITION)):
            self._restore(resource, target, record, entries)
        return None if resource.vary else resource

    async def find(self, ask: Ask) -> Record | None:
        resource = ask.resource
        if resource.variant(ask.fields) not in resource.records:
            await self._load(ask)
        return resource.select(ask.fields)

    def likely_chunk(self, ask: Ask, index: int) -> ChunkId:
        """For an object never seen here, assumes that it varies as the last of its kind did."""
        vary = ask.resource.vary
        if vary is None:
            vary = self._vary_by_kind.get(_kind(ask), frozenset())
        return nth_chunk(variant_id(ask.target.key, variant_of(vary, ask.fields)), index)

    def install(self, ask: Ask, record: Record) -> Record:
        """Makes a record current. Returns the one in force: the old one, if it is the same."""
        resource = ask.resource
        if resource.purged:
            record.dropped = True
            return record
        resource.vary = record.vary | (resource.vary or frozenset())
        resource.solo = resource.superseded = False
        self.summaries.forget(resource.key)
        _remember(self._vary_by_kind, _kind(ask), record.vary)
        old = resource.records.get(record.variant)
        if old and old.same_content(record):
            old.fields, old.freshness, old.vary = record.fields, record.freshness, record.vary
            old.born, old.validated_at, old.origin = record.born, record.validated_at, record.origin
            if record.cors_checked is not None:
                known = dict.fromkeys(record.cors_checked + (old.cors_checked or []))
                record.cors_checked = list(known)[:_MOST_ORIGINS]
            old.cors_checked = record.cors_checked
            self._store.save_record(old)
            return old
        if old:
            old.dropped = True
        self._store.discard(entry.chunk for entry in self._store.entries(record))
        self._keep(resource, record)
        return record

    def confirmed(self, record: Record) -> None:
        """The origin has renewed the record."""
        self.summaries.forget(record.key)
        self._store.save_record(record)

    def drop(self, resource: Resource, record: Record) -> None:
        if not record.dropped:
            self.summaries.forget(resource.key)
            record.dropped = True
            del resource.records[record.variant]
            self._store.discard(entry.chunk for entry in self._store.entries(record))

    async def invalidate(self, key: str) -> None:
        """Forgets every variant of one key."""
        await self._store.family(object_id(key))
        self._end(key)
        self._store.discard(entry.chunk for entry in self._store.index.family(object_id(key)))

    def ban(self, path: str, prefix: bool) -> None:
        """From this moment nothing that matches is served. `path` is percent-decoded."""
        self._store.folder.bans.add(path, prefix)
        for key in [key for key in self._alive if matches(key, path, prefix)]:
            self._end(key)

    def suspect(self, path: str, prefix: bool) -> None:
        _remember(self._suspect, (unquote(path), prefix), time.monotonic() + _SUSPECT_FOR)

    def is_suspect(self, key: str) -> bool:
        while self._suspect and next(iter(self._suspect.values())) < time.monotonic():
            del self._suspect[next(iter(self._suspect))]
        return any(matches(key, path, prefix) for path, prefix in self._suspect)

    def _end(self, key: str) -> None:
        self.summaries.forget(key)
        if self._recent.pop(key, None):
            self._free_memory += _weight(key)
        if resource := self._alive.pop(key, None):
            resource.purged = True
            for record in list(resource.records.values()):
                self.drop(resource, record)

    def _keep(self, resource: Resource, record: Record) -> None:
        resource.records[record.variant] = record
        if len(resource.records) > _MOST_VARIANTS:
            resource.records.pop(next(iter(resource.records))).dropped = True

    async def _load(self, ask: Ask) -> None:
        resource, family = ask.resource, object_id(ask.target.key)
        variants: dict[int, list[Entry]] = {}
        for entry in await self._store.family(family):
            variants.setdefault(nth_chunk(entry.chunk, -entry.position), []).append(entry)
        # Any variant's record says which fields to look at.
        for varied in [each for each in variants if each != family]:
            if resource.vary is None:
                await self._adopt(ask, variants.pop(varied))
        wanted = variant_id(resource.key, resource.variant(ask.fields))
        if wanted in variants and resource.variant(ask.fields) not in resource.records:
            await self._adopt(ask, variants[wanted])

    async def _adopt(self, ask: Ask, entries: list[Entry]) -> None:
        for entry in sorted(entries, key=_POSITION):
            record = await self._store.read_record(entry)
            if record is not None and entry.chunk in self._store.index:
                self._restore(ask.resource, ask.target, record, entries)
                return

    def _restore(
        self, resource: Resource, target: Target, record: Record, entries: list[Entry]
    ) -> None:
        if resource.purged or record.variant in resource.records:
            return
        banned = self._store.folder.bans.cover(record.key, record.epoch)
        if banned or record.key != resource.key or record.length is None:
            self._store.discard(entry.chunk for entry in entries)
            return
        record.freshness = freshness_of(target, record.status, record.fields)
        if record.origin != target.origin.url:
            # The operator has changed the origin, which must vouch for the copy first.
            record.freshness = Freshness(shareable=record.freshness.shareable)
        resource.vary = record.vary | resource.vary if resource.vary else record.vary
        if resource.vary:
            self.summaries.forget(resource.key)
        self._keep(resource, record)


def _kind(ask: Ask) -> tuple[str, str]:
    _, dot, suffix = ask.target.path.rpartition("/")[2].rpartition(".")
    return ask.target.origin.prefix, suffix[:16] if dot else ""


def _remember(hints: dict[_Key, _Value], key: _Key, value: _Value) -> None:
    hints.pop(key, None)
    hints[key] = value
    if len(hints) > _MOST_HINTS:
        del hints[next(iter(hints))]
