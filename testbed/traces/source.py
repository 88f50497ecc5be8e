"""One file being read, and an account of every line that gave no request."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from coopcache.errors import BadInput
from coopcache.text.output import printable
from testbed.traces.options import TraceOptions

UNKNOWN = -1
LARGEST_SIZE = 2**44
LEFT_OUT = "left out: "


class Unsettled(BadInput):
    """A value has two readings. Rows elsewhere in the file may yet rule one out."""


class Unrecognised(BadInput):
    """The file is no trace. That is no mistake if it only lay in a folder of traces."""


@dataclass
class Seen:
    """What the rows so far have shown. A file is read in batches, but has one spelling."""

    everything: bool = False
    decimals: dict[str, str] = field(default_factory=dict)
    """The mark, for times and for bytes."""
    date_order: str | None = None
    order_gaps: set[float] = field(default_factory=set)
    """By how much the two orders of day and month have differed."""
    numbers: bool = False
    """Times written as numbers."""
    spelt_times: bool = False
    zones: bool = False
    bare_date: tuple[int, str] | None = None
    """The first without a zone, and its line."""
    mostly_dates: bool | None = None
    no_day_numbers: bool = False
    """Times that no spreadsheet would give to a day."""
    clock: float | None = None
    """The last time that was only a time of day."""
    no_clients: bool = False


@dataclass
class Source:
    path: Path
    options: TraceOptions
    server: str
    """The site of rows that name none."""
    has_company: bool = False
    """Whether other files are merged with this one."""
    format: str = ""
    fingerprint: int = 0
    """Of its first bytes, after decompression."""
    remarks: dict[str, tuple[int, int]] = field(default_factory=dict)
    """The number of lines, and the first of them."""
    seen: Seen = field(default_factory=Seen)

    def error(self, line: int, cause: str, kind: type[BadInput] = BadInput) -> BadInput:
        return kind(printable(f"{self.path}: line {line}: {cause}"))

    def ambiguous(
        self, line: int, cause: str, *choices: str, kind: type[BadInput] = BadInput
    ) -> BadInput:
        return self.error(line, f"{cause}; pass --trace-option {' or '.join(choices)}", kind)

    def reject(self, line: int, cause: str) -> None:
        """Stops at a row that makes no sense, unless the user has chosen to go without it."""
        if self.options.bad_rows == "stop":
            raise self.error(line, f"{cause}; mend it, or pass --trace-option bad-rows=skip")
        self.leave_out(line, "unreadable")

    def leave_out(self, line: int, reason: str, count: int = 1) -> None:
        self.remark(line, LEFT_OUT + reason, count)

    def remark(self, line: int, remark: str, count: int = 1) -> None:
        before, first = self.remarks.get(remark, (0, line))
        self.remarks[remark] = before + count, min(first, line)


def notes_on(sources: Iterable[Source]) -> list[str]:
    """One note for each kind of remark, however many files it is true of."""
    found: dict[str, list[Source]] = {}
    for source in sources:
        for remark, _ in sorted(source.remarks.items(), key=lambda item: item[1][1]):
            found.setdefault(remark, []).append(source)
    notes = []
    for remark, (first, *others) in found.items():
        count = sum(source.remarks[remark][0] for source in (first, *others))
        files = f" and {counted(len(others), 'more file')}" if others else ""
        lines = f"{count:,} lines from line" if count > 1 else "line"
        notes.append(
            printable(f"{first.path}{files}: {lines} {first.remarks[remark][1]}: {remark}")
        )
    return notes


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shown(value: str) -> str:
    return repr(value if len(value) <= 60 else f"{value[:60]}...")
