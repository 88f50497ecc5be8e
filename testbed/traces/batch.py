"""What every format is read into: some rows of text, by the meaning of each column."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, islice

ROWS = 16_384
BLANK = frozenset(("", "-"))


@dataclass(frozen=True)
class Batch:
    lines: Sequence[int]
    columns: dict[str, Sequence[str]]
    """By the roles of `fields.FIELDS`."""
    units: dict[str, str] = field(default_factory=dict)
    delimiter: str | None = None
    """Of a table, whose cells people may have edited. None for a log."""

    def only(self, kept: Sequence[bool]) -> "Batch":
        if all(kept):
            return self
        columns = {role: list(compress(cells, kept)) for role, cells in self.columns.items()}
        return replace(self, lines=list(compress(self.lines, kept)), columns={**columns})


def batched(roles: Sequence[str], entries: Iterable[tuple[int, Sequence[str]]]) -> Iterator[Batch]:
    """From each entry's line, and its value for each role."""
    entries = iter(entries)
    while some := list(islice(entries, ROWS)):
        lines, rows = zip(*some, strict=True)
        yield Batch(lines, dict(zip(roles, zip(*rows, strict=True), strict=True)))


def first_filled(columns: Sequence[Sequence[str]]) -> Sequence[str]:
    """For each row, the value in the first of these columns that has one."""
    best = columns[0]
    for other in columns[1:]:
        if not BLANK.isdisjoint(best):
            best = [b if a in BLANK else a for a, b in zip(best, other, strict=True)]
    return best
