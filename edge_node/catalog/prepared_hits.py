"""What a plain hit needs of a record, in a third of the memory, for the objects that get hits."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import ClassVar

from edge_node.store.bans import Bans
from edge_node.store.record import Edition

# Of an entry with its place in the table, apart from its key and its fields.
_OVERHEAD = 640
_MOST_PASSED_OVER = 64


@dataclass(slots=True, eq=False)
class PreparedHit(Edition):
    status: ClassVar[int] = 200

    key: str
    variant: str
    version: str
    object_hash: int
    length: int
    born: float
    lifetime: float
    fields: bytes
    """Those that a 200 and a 206 share, as they are sent."""
    cors_checked: tuple[str, ...] | None
    signed: bool
    epoch: int = 0
    """The newest purge that it is known to come after."""
    stamp: bytes = b""
    """The fields that tell its age."""
    stamp_until: float = 0
    used: bool = False
    """Since it was last passed over for eviction. Marking is cheaper than reordering."""


class PreparedHits:
    """By cache key. The catalog forgets a key's entry whenever its record changes."""

    def __init__(self, bans: Bans, memory: int) -> None:
        self._recent: OrderedDict[str, PreparedHit] = OrderedDict()
        self._bans = bans
        self._free_memory = memory

    def start_afresh(self, memory: int) -> None:
        self._recent.clear()
        self._free_memory = memory

    def get(self, key: str) -> PreparedHit | None:
        hit = self._recent.get(key)
        if hit is None:
            return None
        # Purges are applied here, since a walk over the table would be a pause for each.
        if hit.epoch != self._bans.epoch:
            if self._bans.cover(key, hit.epoch):
                self.forget(key)
                return None
            hit.epoch = self._bans.epoch
        hit.used = True
        return hit

    def keep(self, hit: PreparedHit) -> None:
        """For the record now in force, whose key has none."""
        hit.epoch = self._bans.epoch
        self._recent[hit.key] = hit
        self._free_memory -= _weight(hit)
        while self._free_memory < 0:
            self.forget(self._least_used().key)

    def forget(self, key: str) -> None:
        if hit := self._recent.pop(key, None):
            self._free_memory += _weight(hit)

    def _least_used(self) -> PreparedHit:
        for _ in range(_MOST_PASSED_OVER):
            if not (oldest := next(iter(self._recent.values()))).used:
                break
            oldest.used = False
            self._recent.move_to_end(oldest.key)
        return oldest


def _weight(hit: PreparedHit) -> int:
    return _OVERHEAD + len(hit.key) + len(hit.fields)
