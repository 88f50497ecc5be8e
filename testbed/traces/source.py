"""One file being read: its rows, and an account of every line that gave none."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coopcache.errors import BadInput
from coopcache.text.output import printable
from testbed.traces.options import TraceOptions

UNKNOWN = -1
LARGEST_SIZE = 2**44


@dataclass
class Rows:
    """Columns in the order of the file. A row that was left out has NaN for its time or length."""

    time: NDArray[np.float64]
    site: list[str]
    object: list[str]
    length: NDArray[np.float64]
    size: NDArray[np.float64]
    """The object is at least this long. Like `length`, it may be UNKNOWN."""


class Source:
    def __init__(self, path: Path, options: TraceOptions, *, has_company: bool) -> None:
        self.path = path
        self.options = options
        self.has_company = has_company
        """Whether other files are merged with this one."""
        self._remarks: dict[str, list[int]] = {}

    def error(self, line: int, cause: str) -> BadInput:
        return BadInput(printable(f"{self.path}: line {line}: {cause}"))

    def ambiguous(self, line: int, cause: str, *choices: str) -> BadInput:
        return self.error(line, f"{cause}; pass --trace-option {' or '.join(choices)}")

    def reject(self, line: int, cause: str) -> None:
        """Stops at a row that makes no sense, unless the user has chosen to go without it."""
        if self.options.bad_rows == "stop":
            raise self.error(line, f"{cause}; mend it, or pass --trace-option bad-rows=skip")
        self.leave_out(line, "unreadable")

    def leave_out(self, line: int, reason: str) -> None:
        self.remark(line, f"left out: {reason}")

    def remark(self, line: int, remark: str) -> None:
        self._remarks.setdefault(remark, []).append(line)

    def notes(self) -> list[str]:
        notes = []
        for remark, found in self._remarks.items():
            lines = set(found)
            where = f"{len(lines):,} lines from line" if len(lines) > 1 else "line"
            notes.append(printable(f"{self.path}: {where} {min(lines)}: {remark}"))
        return notes


def shown(value: str) -> str:
    return repr(value if len(value) <= 60 else f"{value[:60]}...")
