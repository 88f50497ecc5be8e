"""The order of sources, which is written here and nowhere else.

Bytes that are neither stored nor on their way come from the first of these that can supply them:

1. the holder that the placement plan names;
2. the holders that a mapping server lists, or the entrances to their domains;
3. edges that missed the same chunk a moment ago, and pass it on as it arrives;
4. the child to which this node's own breadcrumb leads;
5. the nearest parent;
6. the origin.

The first four are loans, which must fit both the download tokens and the time allowed.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple, Protocol

from coopcache.model.locations import Location
from edge_node.outcomes import NotBorrowed
from edge_node.upstream.links import Pace

_MOST_LENDERS = 8
# A smaller part of a chunk is not worth a request.
_SMALLEST_PART = 32 * 1024
# Estimates err, and a loan that is taken over has wasted the bytes in flight.
_SHARE_OF_THE_TIME = 0.9
_RANK = {reason: rank for rank, reason in enumerate(NotBorrowed)}


class Way(Enum):
    PLANNED = auto()
    LISTED = auto()
    DOMAIN = auto()
    FETCHING = auto()
    OWN_TRAIL = auto()
    PARENT = auto()
    ORIGIN = auto()


_BY_BREADCRUMB = (Way.DOMAIN, Way.OWN_TRAIL)
_UPSTREAM = (Way.PARENT, Way.ORIGIN)


class Piece(NamedTuple):
    """The wanted bytes of one chunk, and who is thought to have them."""

    start: int
    end: int
    size: int
    """The bytes expected. Fewer than the span, for an object that is likely to end within it."""
    planned: str | None = None
    location: Location | None = None
    trail: str | None = None
    ruled_out: Collection[str] = ()


class Leg(NamedTuple):
    """A run of bytes that one request brings."""

    start: int
    end: int
    way: Way
    node: str = ""
    size: int = 0
    """For a loan, the bytes expected."""

    @property
    def is_loan(self) -> bool:
        return self.way not in _UPSTREAM


class Neighbours(Protocol):
    @property
    def ancestors(self) -> Sequence[str]: ...

    def ways_into(self, domain: int) -> list[str]: ...

    def pace(self, name: str) -> Pace | None:
        """None for an edge that is down."""


class Budget(NamedTuple):
    tokens: float
    seconds: float
    """Within which loans must have arrived."""
    window: int = 1
    """How many of the pieces may be borrowed now."""
    can_pause: bool = False
    """There is time to end an upstream request early, and to make another."""


class Plan(NamedTuple):
    legs: list[Leg]
    """In order and without gaps. They may stop short of the end, and the rest is planned later."""
    reasons: dict[int, NotBorrowed]
    """By the start of each piece that comes from upstream, in whole or in part."""


def choose_sources(
    pieces: Sequence[Piece],
    end: int,
    budget: Budget,
    neighbours: Neighbours,
    parents: Sequence[str],
) -> Plan:
    """`pieces` begin a run that goes on to `end`. `parents` are those still worth asking."""
    parent = next((name for name in parents if neighbours.pace(name)), "")
    upstream = Way.PARENT if parent else Way.ORIGIN
    legs: list[Leg] = []
    reasons: dict[int, NotBorrowed] = {}
    loaned = 0
    # From the back, since the last bytes can wait longest: upstream sends the first meanwhile.
    for piece in reversed(pieces[: budget.window]):
        loan, rest_ends = _best_loan(piece, budget, loaned, neighbours), piece.end
        if isinstance(loan, Leg):
            _prepend(legs, loan, neighbours.pace)
            loaned, rest_ends = loaned + loan.size, loan.start
        if rest_ends > piece.start or not isinstance(loan, Leg):
            reasons[piece.start] = NotBorrowed.TOO_SLOW if isinstance(loan, Leg) else loan
            _prepend(legs, Leg(piece.start, rest_ends, upstream, parent), neighbours.pace)
    if not legs[-1].is_loan and legs[-1].end < end:
        later = pieces[budget.window :] if budget.can_pause else ()
        held = (piece.start for piece in later if any(_lenders(piece, neighbours)))
        legs[-1] = legs[-1]._replace(end=next(held, end))
    return Plan(legs, reasons)


def _lenders(piece: Piece, neighbours: Neighbours) -> Iterator[tuple[Way, str]]:
    # An ancestor's copy comes free of ICCB, by the parent chain.
    if piece.planned and piece.planned not in neighbours.ancestors:
        yield Way.PLANNED, piece.planned
    if location := piece.location:
        for name in location.holders:
            if name != piece.planned and name not in neighbours.ancestors:
                yield Way.LISTED, name
        for domain in location.domains:
            for name in neighbours.ways_into(domain):
                yield Way.DOMAIN, name
        # Under a parent, simultaneous misses meet there, at no cost in ICCB.
        for name in () if neighbours.ancestors else location.fetching:
            if name not in location.holders:
                yield Way.FETCHING, name
    if piece.trail:
        yield Way.OWN_TRAIL, piece.trail


def _best_loan(
    piece: Piece, budget: Budget, loaned: int, neighbours: Neighbours
) -> Leg | NotBorrowed:
    """All of the piece from the first lender that is quick enough, or else the most of its tail."""
    reason = NotBorrowed.NO_HOLDER if piece.location else NotBorrowed.NO_LOOKUP
    best: Leg | None = None
    for way, name in islice(_lenders(piece, neighbours), _MOST_LENDERS):
        if name in piece.ruled_out:
            obstacle = NotBorrowed.DECLINED
        elif (pace := neighbours.pace(name)) is None:
            obstacle = NotBorrowed.HOLDER_DOWN
        else:
            room = pace.bytes_within(budget.seconds * _SHARE_OF_THE_TIME) - loaned
            size = int(min(room, piece.size))
            divisible = pace.lends_runs and way not in _BY_BREADCRUMB and size >= _SMALLEST_PART
            obstacle = NotBorrowed.TOO_SLOW
            if size == piece.size or divisible:
                if size > budget.tokens - loaned:
                    obstacle = NotBorrowed.NO_TOKENS
                elif size == piece.size:
                    return Leg(piece.start, piece.end, way, name, size)
                elif best is None or size > best.size:
                    best = Leg(piece.start + piece.size - size, piece.end, way, name, size)
        reason = max(reason, obstacle, key=_RANK.__getitem__)
    return best or reason


def _prepend(legs: list[Leg], leg: Leg, pace: Callable[[str], Pace | None]) -> None:
    """Neighbouring legs from one source become one request, where the source takes that."""
    if legs and (legs[0].way, legs[0].node) == (leg.way, leg.node):
        lender = pace(leg.node) if leg.is_loan else None
        if lender is None or (lender.lends_runs and leg.way not in _BY_BREADCRUMB):
            legs[0] = leg._replace(end=legs[0].end, size=leg.size + legs[0].size)
            return
    legs.insert(0, leg)
