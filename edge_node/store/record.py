"""What is known of one version of an object, apart from its bytes."""

from dataclasses import dataclass, field
from hashlib import blake2b
from operator import attrgetter, itemgetter

from coopcache.ids import ChunkId, nth_chunk, object_id
from edge_node import quick_json
from edge_node.http.fields import Fields
from edge_node.http.freshness import Freshness
from edge_node.store.chunkfile import footprint

_UNASSESSED = Freshness()


def variant_id(key: str, variant: str) -> int:
    return object_id(f"{key}\n{variant}" if variant else key)


class Edition:
    """One version of one variant of an object: all that it takes to find and check its chunks."""

    __slots__ = ()
    key: str
    variant: str
    version: str
    object_hash: int

    def chunk(self, index: int) -> ChunkId:
        return nth_chunk(self.object_hash, index)

    def identity(self, index: int) -> bytes:
        subject = f"{self.key}\n{self.variant}\n{self.version}\n{index}"
        return blake2b(subject.encode(), digest_size=16).digest()


@dataclass(slots=True, eq=False)
class Guess(Edition):
    """An object that is new here, taken to be like the last of its kind."""

    key: str
    variant: str
    object_hash: int
    length: int
    comes_whole: bool
    """With no validator or no length, it cannot be borrowed in parts."""
    version: str = ""


@dataclass(slots=True, eq=False)
class Record(Edition):
    key: str
    variant: str
    vary: frozenset[str]
    status: int
    fields: Fields
    length: int | None
    """None while a body of unstated length is arriving."""
    version: str
    """Equal versions of equal length have equal bytes."""
    spliceable: bool
    """The version comes from a validator, so chunks of different transfers can be joined."""
    born: float
    """When the age was zero, by this machine's wall clock."""
    origin: str
    cors_checked: list[str] | None = None
    """For a reply silent on CORS, the Origins known to get it: others may get another."""
    whole_only: bool = False
    """The origin ignores Range."""
    epoch: int = 0
    """The newest purge that it is known to come after."""

    freshness: Freshness = _UNASSESSED
    validated_at: float = 0
    """When the request that last confirmed it was sent."""
    dropped: bool = False
    object_hash: int = field(init=False)
    prepared_fields: bytes = b""
    """Kept here by the fast path, which answers without serialising fields."""
    _encoded: bytes = b""

    def __post_init__(self) -> None:
        self.object_hash = variant_id(self.key, self.variant)

    @property
    def is_joinable(self) -> bool:
        """A missing chunk can be fetched by itself."""
        return self.spliceable and self.length is not None

    def chunk_length(self, index: int, chunk_size: int) -> int:
        """Zero past the end, and a whole chunk while the length is unknown."""
        if self.length is None:
            return chunk_size
        return max(0, min(chunk_size, self.length - index * chunk_size))

    def same_content(self, other: "Record") -> bool:
        lengths = {self.length, other.length} - {None}
        return self.version == other.version and len(lengths) < 2

    def fits_one_chunk(self, chunk_size: int) -> bool:
        return self.length is not None and self.length <= chunk_size

    def footprint(self, index: int, chunk_size: int) -> int:
        return footprint(self.chunk_length(index, chunk_size), len(self.encode()))

    def changed(self) -> None:
        self.prepared_fields = self._encoded = b""

    def encode(self) -> bytes:
        if not self._encoded:
            values = dict(zip(_PLAIN, _plain_attributes(self), strict=True))
            values |= {"vary": sorted(self.vary), "fields": list(self.fields.items())}
            self._encoded = quick_json.encode(values)
        return self._encoded

    @classmethod
    def decode(cls, encoded: bytes) -> "Record":
        values = quick_json.decode(encoded)
        key, variant, status, *rest = _plain_values(values)
        vary = frozenset(values["vary"]) if values["vary"] else _NO_NAMES
        fields = Fields(values["fields"])
        record = cls(key, variant, vary, status, fields, *rest)
        record._encoded = encoded.rstrip()
        return record


# In the order of the fields.
_PLAIN = (
    "key",
    "variant",
    "status",
    "length",
    "version",
    "spliceable",
    "born",
    "origin",
    "cors_checked",
    "whole_only",
    "epoch",
)
_plain_values, _plain_attributes = itemgetter(*_PLAIN), attrgetter(*_PLAIN)
_NO_NAMES: frozenset[str] = frozenset()
