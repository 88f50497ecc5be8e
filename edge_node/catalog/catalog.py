"""Records by cache key: the recent ones in memory, the rest in their chunks' files."""

import time
from collections import OrderedDict
from operator import attrgetter
from typing import NamedTuple, TypeVar
from urllib.parse import unquote
from weakref import WeakValueDictionary

from coopcache.ids import nth_chunk, object_id
from edge_node.catalog.describe import freshness_of
from edge_node.catalog.key_state import KeyState, Subject
from edge_node.catalog.prepared_hits import PreparedHits
from edge_node.http.freshness import Freshness
from edge_node.http.vary import variant_of
from edge_node.routes import Target
from edge_node.store.bans import matches
from edge_node.store.index import Entry
from edge_node.store.record import Guess, Record, variant_id
from edge_node.store.store import Store

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")
_POSITION = attrgetter("position")
_MOST_VARIANTS = 32
_MOST_ORIGINS = 8
_MOST_HINTS = 1024
# How long other edges' copies are distrusted after a change that they may not have heard of.
_SUSPECT_FOR = 60.0


class _Likeness(NamedTuple):
    vary: frozenset[str]
    length: int
    """Of the longest lately."""
    comes_whole: bool = False


_FIRST = _Likeness(frozenset(), 16 * 1024**2)
_LENGTH_FADES = 0.9


def _weight(key: str) -> int:
    return 2500 + 3 * len(key)


class Catalog:
    def __init__(self, store: Store, memory: int) -> None:
        self.prepared_hits = PreparedHits(store.folder.bans, memory // 2)
        self._recent: OrderedDict[str, KeyState] = OrderedDict()
        self._store = store
        self._memory = self._free_memory = memory // 2
        # Finds a state that has left `_recent` while a request still uses it.
        self._alive: WeakValueDictionary[str, KeyState] = WeakValueDictionary()
        self._by_kind: dict[tuple[str, str], _Likeness] = {}
        self._suspect: dict[tuple[str, bool], float] = {}

    def reload(self, memory: int) -> None:
        """Prepared hits skip the routes, so all go. Records are judged anew as they are used."""
        self.prepared_hits.start_afresh(memory // 2)
        self._free_memory += memory // 2 - self._memory
        self._memory = memory // 2

    def subject(self, target: Target, fields: dict[str, str]) -> Subject:
        return Subject(target, fields, self._under(target, self._state(target.key)))

    def _under(self, target: Target, state: KeyState) -> KeyState:
        """Brings a state into line with its origin's settings, which a reload may have changed."""
        if state.origin is not target.origin:
            if state.origin:
                state.stop_passing()
                self.prepared_hits.forget(state.key)
            state.origin = target.origin
            for record in state.records.values():
                _judge(record, target)
        return state

    def _state(self, key: str) -> KeyState:
        if state := self._recent.get(key):
            self._recent.move_to_end(key)
            return state
        self._recent[key] = self._alive[key] = state = self._alive.get(key) or KeyState(key)
        self._free_memory -= _weight(key)
        while self._free_memory < 0:
            self._free_memory += _weight(self._recent.popitem(last=False)[0])
        return state

    def recall(self, target: Target) -> KeyState | None:
        """The state as memory has it or, if that takes no wait, as a file with no Vary has it.

        One that is read from a file is not kept, so a purge cannot find it: use it at once.
        """
        key, store = target.key, self._store
        state = self._under(target, self._state(key)) if key in self._alive else KeyState(key)
        if state.vary is not None:
            return state
        family = object_id(key)
        entries = store.written(family) if store.scanned.is_set() else []
        if not entries or any(each.chunk != nth_chunk(family, each.position) for each in entries):
            return None
        if record := store.record_at_once(min(entries, key=_POSITION)):
            self._restore(state, target, record, entries)
        return None if state.vary else state

    async def find(self, subject: Subject) -> Record | None:
        state = subject.state
        if state.variant(subject.fields) not in state.records:
            await self._load(subject)
        return state.select(subject.fields)

    def guess(self, subject: Subject) -> Guess:
        like, key = self._by_kind.get(_kind(subject), _FIRST), subject.target.key
        vary = like.vary if subject.state.vary is None else subject.state.vary
        variant = variant_of(vary, subject.fields)
        return Guess(key, variant, variant_id(key, variant), like.length, like.comes_whole)

    def install(self, subject: Subject, record: Record) -> Record:
        """Makes a record current. Returns the one in force: the old one, if it is the same."""
        state = self._under(subject.target, subject.state)
        if state.purged:
            record.dropped = True
            return record
        state.vary = record.vary | (state.vary or frozenset())
        state.solo = state.superseded = False
        self.prepared_hits.forget(state.key)
        self.note_kind(subject, record, comes_whole=not record.is_joinable)
        old = state.records.get(record.variant)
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
        self._keep(state, record)
        return record

    def note_kind(self, subject: Subject, record: Record, *, comes_whole: bool) -> None:
        """Teaches `guess`."""
        like = self._by_kind.get(kind := _kind(subject))
        longest = int(like.length * _LENGTH_FADES) if like else 0
        if record.length is None:
            longest = (like or _FIRST).length
        likeness = _Likeness(record.vary, max(record.length or 0, longest), comes_whole)
        _remember(self._by_kind, kind, likeness)

    def confirmed(self, record: Record) -> None:
        """The origin has renewed the record."""
        self.prepared_hits.forget(record.key)
        self._store.save_record(record)

    def drop(self, state: KeyState, record: Record) -> None:
        if not record.dropped:
            self.prepared_hits.forget(state.key)
            record.dropped = True
            del state.records[record.variant]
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
        self.prepared_hits.forget(key)
        if self._recent.pop(key, None):
            self._free_memory += _weight(key)
        if state := self._alive.pop(key, None):
            state.purged = True
            for record in list(state.records.values()):
                self.drop(state, record)

    def _keep(self, state: KeyState, record: Record) -> None:
        state.records[record.variant] = record
        if len(state.records) > _MOST_VARIANTS:
            state.records.pop(next(iter(state.records))).dropped = True

    async def _load(self, subject: Subject) -> None:
        state, family = subject.state, object_id(subject.target.key)
        variants: dict[int, list[Entry]] = {}
        for entry in await self._store.family(family):
            variants.setdefault(nth_chunk(entry.chunk, -entry.position), []).append(entry)
        # Any variant's record says which fields to look at.
        for varied in [each for each in variants if each != family]:
            if state.vary is None:
                await self._adopt(subject, variants.pop(varied))
        wanted = variant_id(state.key, state.variant(subject.fields))
        if wanted in variants and state.variant(subject.fields) not in state.records:
            await self._adopt(subject, variants[wanted])

    async def _adopt(self, subject: Subject, entries: list[Entry]) -> None:
        for entry in sorted(entries, key=_POSITION):
            record = await self._store.read_record(entry)
            if record is not None and entry.chunk in self._store.index:
                self._restore(subject.state, subject.target, record, entries)
                return

    def _restore(
        self, state: KeyState, target: Target, record: Record, entries: list[Entry]
    ) -> None:
        if state.purged or record.variant in state.records:
            return
        banned = self._store.folder.bans.cover(record.key, record.epoch)
        if banned or record.key != state.key or record.length is None:
            self._store.discard(entry.chunk for entry in entries)
            return
        self._under(target, state)
        _judge(record, target)
        state.vary = record.vary | state.vary if state.vary else record.vary
        if state.vary:
            self.prepared_hits.forget(state.key)
        self._keep(state, record)


def _judge(record: Record, target: Target) -> None:
    record.freshness, record.prepared_fields = (
        freshness_of(target, record.status, record.fields),
        b"",
    )
    if record.origin != target.origin.url:
        # The operator has changed the origin, which must vouch for the copy first.
        record.freshness = Freshness(shareable=record.freshness.shareable)


def _kind(subject: Subject) -> tuple[str, str]:
    _, dot, suffix = subject.target.path.rpartition("/")[2].rpartition(".")
    return subject.target.origin.prefix, suffix[:16] if dot else ""


def _remember(hints: dict[_Key, _Value], key: _Key, value: _Value) -> None:
    hints.pop(key, None)
    hints[key] = value
    if len(hints) > _MOST_HINTS:
        del hints[next(iter(hints))]
