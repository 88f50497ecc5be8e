"""What edges and the controller tell each other about demand and placement."""

from dataclasses import dataclass, field
from typing import NamedTuple

from coopcache.ids import ChunkId


@dataclass(frozen=True, slots=True)
class Member:
    """An edge, as the rest of the cluster knows it."""

    name: str
    capacity: int
    iccb_up: float
    iccb_down: float
    parent: str | None = None
    peer: str = ""
    """HOST:PORT, or empty if the edge does not lend."""
    address: int = 0


class Title(NamedTuple):
    requests: int
    length: int


@dataclass(slots=True)
class Report:
    """Viewers' demand at one edge since its last report. The three lists run in step."""

    edge: str
    seconds: float
    chunks: list[ChunkId] = field(default_factory=list)
    requests: list[int] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    """The room that each chunk takes in a store."""
    titles: dict[str, Title] = field(default_factory=dict)
    """By cache key: the most requested objects, and those under a QoS rule."""
    download_price: float = 0.0
    """The chance, from 0 to 1, that one more borrow costs this edge another for lack of tokens."""
    upload_price: float = 0.0
    """The same for one more loan."""
    half_life: float = 0.0
    """The one that this edge was last given, from which a new leader goes on; 0 if none."""


@dataclass(frozen=True, slots=True)
class Tuning:
    """What the controller has learnt for the adaptive policy."""

    price: float
    """The scarcity of ICCB, from 0 to 1: the part of a borrow's saving that others lose by it."""
    half_life: float
    """Seconds; the longest of the time scales on which requests are counted."""
    download_price: float = 0.0
    upload_price: float = 0.0
    """The two parts of the price, averaged over the edges."""
    demand: float = 0.0
    """Requests a second in the whole cluster, since the last tuning."""
    cluster_weights: tuple[float, ...] = ()
    """By time scale, longest first: the requests, anywhere, that one request foretells."""
    local_weights: tuple[float, ...] = ()
    """The further requests that it foretells at its own edge."""


def joint_price(download: float, upload: float) -> float:
    """A borrow is free only if neither of the two buckets misses its tokens."""
    return 1 - (1 - download) * (1 - upload)


class Loan(NamedTuple):
    lender: str
    share: float = 1.0
    """The part of the requests for the chunk that ICCB allows to be borrowed."""


@dataclass(slots=True)
class PlanChange:
    """A step from one plan of an edge to the next. A large step travels as several."""

    version: int
    reset: bool = False
    """Forget the earlier plan first."""
    keep: list[ChunkId] = field(default_factory=list)
    borrow: dict[ChunkId, Loan] = field(default_factory=dict)
    release: list[ChunkId] = field(default_factory=list)
    """Chunks that are now neither kept nor borrowed."""
    pins: tuple[str, ...] | None = None
    """Every object to fill ahead of demand, by cache key; None if unchanged."""
    tuning: Tuning | None = None


@dataclass(slots=True)
class EdgePlan:
    """What one edge keeps, and whom it borrows from."""

    version: int = 0
    keep: set[ChunkId] = field(default_factory=set)
    borrow: dict[ChunkId, Loan] = field(default_factory=dict)
    pins: tuple[str, ...] = ()
    tuning: Tuning | None = None

    def apply(self, change: PlanChange) -> None:
        if change.reset:
            self.keep, self.borrow, self.pins, self.tuning = set(), {}, (), None
        for chunk in (*change.release, *change.keep):
            self.borrow.pop(chunk, None)
        self.keep.difference_update(change.release, change.borrow)
        self.keep.update(change.keep)
        self.borrow.update(change.borrow)
        self.version = change.version
        self.pins = self.pins if change.pins is None else change.pins
        self.tuning = change.tuning or self.tuning

    def change_to(self, new: "EdgePlan") -> PlanChange:
        gone = self.keep.union(self.borrow).difference(new.keep).difference(new.borrow)
        before = self.borrow.get
        return PlanChange(
            new.version,
            keep=list(new.keep - self.keep),
            borrow={chunk: loan for chunk, loan in new.borrow.items() if before(chunk) != loan},
            release=list(gone),
            pins=None if new.pins == self.pins else new.pins,
            tuning=new.tuning,
        )
