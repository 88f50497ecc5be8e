"""Plans as they travel and are stored: in slices that take about a millisecond to apply."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, count, islice
from typing import TypeVar

from coopcache.generated import controller_pb2 as pb
from coopcache.model.planning import EdgePlan, Loan, PlanChange, Tuning
from coopcache.rpc.controller_wire import read_key, read_tuning, write_key, write_tuning

SLICE_CHUNKS = 1000
_T = TypeVar("_T")


def write_slices(change: PlanChange) -> list[bytes]:
    """Nothing, if the change alters neither chunks nor pins."""
    return _slices(change.pins, change.release, change.borrow, change.keep)


def write_whole(plan: EdgePlan) -> list[bytes]:
    return _slices(plan.pins or None, (), plan.borrow, plan.keep)


def read_whole(slices: Iterable[bytes]) -> EdgePlan:
    plan = EdgePlan()
    for piece in slices:
        plan.apply(read_step(pb.PlanStep(slice=piece)))
    return plan


def write_steps(
    slices: Sequence[bytes], version: int, fingerprint: int, tuning: Tuning | None, *, reset: bool
) -> Iterator[pb.PlanStep]:
    last = max(len(slices) - 1, 0)
    for index, piece in enumerate(slices or [b""]):
        yield pb.PlanStep(
            version=version,
            reset=reset and index == 0,
            slice=piece,
            fingerprint=fingerprint if index == last else 0,
            tuning=write_tuning(tuning) if index == 0 else None,
        )


def read_step(step: pb.PlanStep) -> PlanChange:
    piece = pb.Slice.FromString(step.slice)
    terms = list(map(Loan, piece.lenders, piece.shares))
    loans = map(terms.__getitem__, piece.borrow_terms)
    return PlanChange(
        step.version,
        step.reset,
        piece.keep[:],
        dict(zip(piece.borrow, loans, strict=True)),
        piece.release[:],
        tuple(map(read_key, piece.pins)) if piece.sets_pins else None,
        read_tuning(step.tuning) if step.HasField("tuning") else None,
    )


def _slices(
    pins: Iterable[str] | None,
    release: Iterable[int],
    borrow: Mapping[int, Loan],
    keep: Iterable[int],
) -> list[bytes]:
    pinned = [] if pins is None else [pb.Slice(pins=map(write_key, pins), sets_pins=True)]
    released = (pb.Slice(release=part) for part in _parts(release))
    borrowed = map(_loans, _parts(borrow), _parts(borrow.values()))
    kept = (pb.Slice(keep=part) for part in _parts(keep))
    # Releases go first, so that an edge never has more to keep than it has room for.
    return [piece.SerializeToString() for piece in chain(pinned, released, borrowed, kept)]


def _loans(chunks: list[int], loans: list[Loan]) -> pb.Slice:
    # Each tuple is hashed once: a new one is given the next index.
    terms: defaultdict[Loan, int] = defaultdict(count().__next__)
    indexes = list(map(terms.__getitem__, loans))
    lenders, shares = zip(*terms, strict=True)
    return pb.Slice(borrow=chunks, borrow_terms=indexes, lenders=lenders, shares=shares)


def _parts(items: Iterable[_T]) -> Iterator[list[_T]]:
    rest = iter(items)
    while part := list(islice(rest, SLICE_CHUNKS)):
        yield part
