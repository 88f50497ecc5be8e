"""A run of requests: what traces and workloads give, and the simulator and viewers take."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Requests:
    """Columns with one row for each request, in order of time."""

    time: NDArray[np.float64]
    """Seconds since the first request."""
    site: NDArray[np.int64]
    """Indexes `site_names`."""
    object: NDArray[np.int64]
    """Indexes `object_names` and `object_sizes`."""
    length: NDArray[np.int64]
    """Bytes read from the start of the object; less than its size if the viewer leaves."""
    site_names: list[str]
    object_names: list[str]
    object_sizes: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.time)

    def part(self, start: int, stop: int | None = None) -> "Requests":
        """Some consecutive rows, with their times and the whole catalogue unchanged."""
        rows = slice(start, stop)
        return replace(
            self,
            time=self.time[rows],
            site=self.site[rows],
            object=self.object[rows],
            length=self.length[rows],
        )
