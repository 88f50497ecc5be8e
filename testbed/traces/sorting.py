"""Sorts any number of rows by time, on disk, with a few MiB of them in memory."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

ROW = np.dtype(
    [("time", "f8"), ("site", "i4"), ("object", "i4"), ("offset", "i8"), ("length", "i8")]
)
Rows = NDArray[np.void]
BLOCK = 2**17
_STRIDE = 256


class _Run(NamedTuple):
    """Rows that are in order among themselves."""

    first: int
    rows: int
    marks: NDArray[np.float64]
    """The time of every _STRIDE-th."""
    end: float


class Sorter:
    def __init__(self, file: IO[bytes]) -> None:
        self.count = 0
        self.start, self.end = math.inf, -math.inf
        self._file = file
        self._waiting: list[Rows] = []
        self._runs: list[_Run] = []
        self._written = 0

    def add(self, rows: Rows) -> None:
        self.count += len(rows)
        self.start = min(self.start, float(rows["time"].min()))
        self.end = max(self.end, float(rows["time"].max()))
        self._waiting.append(rows)
        if self.count - self._written >= BLOCK:
            self._write()

    def blocks(self) -> Iterator[Rows]:
        """In order, with times from `start`. One instant's rows are in one block, in any order.

        Where the blocks end depends on the times alone, and not on how the rows were added.
        """
        held = np.empty(0, ROW)
        for rows in self._merged():
            rows["time"] = np.round(rows["time"] - self.start, 6)
            held = np.concatenate([held, rows])
            while len(held) > BLOCK and held["time"][-1] > held["time"][BLOCK - 1]:
                cut = np.searchsorted(held["time"], held["time"][BLOCK - 1], "right")
                yield held[:cut]
                held = held[cut:]
        yield held

    def _write(self) -> None:
        if self._waiting:
            rows = _in_time(np.concatenate(self._waiting))
            times = rows["time"]
            self._runs.append(_Run(self._written, len(rows), times[::_STRIDE].copy(), times[-1]))
            self._file.write(rows.tobytes())
            self._waiting, self._written = [], self.count

    def _merged(self) -> Iterator[Rows]:
        self._write()
        marks = np.sort(np.concatenate([run.marks for run in self._runs]))
        cuts = np.unique(marks[:: max(BLOCK // _STRIDE, 1)]).tolist()
        starts, ends = np.array([(run.marks[0], run.end) for run in self._runs]).T
        for low, high in pairwise([*cuts, math.inf]):
            runs = np.flatnonzero((starts < high) & (ends >= low)).tolist()
            yield _in_time(np.concatenate([self._read(self._runs[n], low, high) for n in runs]))

    def _read(self, run: _Run, low: float, high: float) -> Rows:
        first = max(int(np.searchsorted(run.marks, low)) - 1, 0) * _STRIDE
        stop = min(int(np.searchsorted(run.marks, high)) * _STRIDE, run.rows)
        self._file.seek((run.first + first) * ROW.itemsize)
        rows = np.frombuffer(self._file.read((stop - first) * ROW.itemsize), ROW)
        within: Rows = rows[(rows["time"] >= low) & (rows["time"] < high)]
        return within


def _in_time(rows: Rows) -> Rows:
    return rows.take(np.argsort(rows["time"], kind="stable"))
