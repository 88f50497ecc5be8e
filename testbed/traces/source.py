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
class Source:
    path: Path
    options: TraceOptions
    server: str
    """The site of rows that name none."""
    has_company: bool = False
    """Whether other rows than those in hand are merged with them."""
    format: str = ""
    remarks: dict[str, tuple[int, int]] = field(default_factory=dict)
    """The number of lines, and the first of them."""
    settled: dict[str, str] = field(default_factory=dict)
    """What earlier rows have shown about the file's spelling."""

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
