"""A run of requests: what traces and workloads give, and the simulator and viewers take."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from testbed.columns import release

_BATCH = 8192


@dataclass(frozen=True)
class Requests:
    """Columns with one row for each request, in order of time.

    Those of a long trace are in files: `batches` reads them without bringing them all into memory.
    """

    time: NDArray[np.float64]
    """Seconds since the first request."""
    site: NDArray[np.int64]
    """Indexes `site_names`."""
    object: NDArray[np.int64]
    """Indexes `object_names` and `object_sizes`."""
    length: NDArray[np.int64]
    """Bytes read; less than the object's size for a range, or if the viewer leaves."""
    site_names: list[str]
    object_names: list[str]
    object_sizes: NDArray[np.int64]
    offset: NDArray[np.int64] | None = None
    """Where each read begins. None if all begin at the start of their object."""

    def __len__(self) -> int:
        return len(self.time)

    @property
    def starts(self) -> NDArray[np.int64]:
        """`offset`, or zeros."""
        return np.broadcast_to(np.int64(0), len(self)) if self.offset is None else self.offset

    @cached_property
    def bytes_read(self) -> float:
        return sum(float(batch.length.sum(dtype=float)) for batch in self.batches())

    def batches(self, rows: int = _BATCH) -> Iterator["Requests"]:
        for first in range(0, len(self), rows):
            yield self.part(first, first + rows)
            release(self.time, self.site, self.object, self.length, self.offset)

    def part(self, start: int, stop: int | None = None) -> "Requests":
        """Some consecutive rows, with their times and the whole catalogue unchanged."""
        rows = slice(start, stop)
        return replace(
            self,
            time=self.time[rows],
            site=self.site[rows],
            object=self.object[rows],
            length=self.length[rows],
            offset=None if self.offset is None else self.offset[rows],
        )
