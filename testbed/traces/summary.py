"""What was understood of a trace."""

import os
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from coopcache.text.output import printable
from coopcache.text.units import format_size
from testbed.requests import Requests
from testbed.traces.source import counted

_MOST_LISTED = 8
# Smaller times count from the start of the trace, and larger ones are past any calendar.
_DATES = (1e8, 1e11)


@dataclass(frozen=True)
class Summary:
    formats: dict[str, int]
    """The number of files of each."""
    sites: dict[str, int]
    """The number of requests at each."""
    start: float
    seconds: float
    bytes: int
    objects: int
    catalogue_bytes: int
    hosts: int
    left_out: dict[str, int]
    """The number of lines, by reason."""
    ranges_without_offset: int

    @property
    def requests(self) -> int:
        return sum(self.sites.values())

    def as_json(self) -> dict[str, object]:
        start, end = (date and date.isoformat() for date in self._dates())
        return {**vars(self), "start": start, "end": end, "requests": self.requests}

    def lines(self) -> list[str]:
        formats = [f"{name}, {counted(count, 'file')}" for name, count in self.formats.items()]
        names = _without_common_folder(list(self.sites))
        sites = _most(dict(zip(names, self.sites.values(), strict=True)))
        hosts = f" on {self.hosts:,} hosts" if self.hosts > 1 else ""
        rows = {
            "Format": "; ".join(formats),
            "Sites": f"{len(self.sites):,}: {sites}",
            "Period": self._period(),
            "Used": f"{counted(self.requests, 'request')} ({format_size(self.bytes)}) for "
            f"{counted(self.objects, 'object')} ({format_size(self.catalogue_bytes)}){hosts}",
            "Left out": f"{counted(sum(self.left_out.values()), 'line')}: {_most(self.left_out)}"
            if self.left_out
            else "nothing",
        }
        return [printable(f"{name:<10}{text}") for name, text in rows.items()]

    def _dates(self) -> tuple[datetime, datetime] | tuple[None, None]:
        if not _DATES[0] <= self.start < _DATES[1]:
            return None, None
        start = datetime.fromtimestamp(self.start, UTC)
        return start, start + timedelta(seconds=self.seconds)

    def _period(self) -> str:
        units = (("days", 86_400), ("hours", 3600), ("minutes", 60))
        name, size = next((unit for unit in units if self.seconds >= 2 * unit[1]), ("seconds", 1))
        span = f"{round(self.seconds / size, 1):,g} {name}"
        start, end = self._dates()
        return (
            f"{start:%Y-%m-%d %H:%M:%S} to {end:%Y-%m-%d %H:%M:%S} UTC ({span})" if start else span
        )


def requests_by_site(requests: Requests) -> dict[str, int]:
    counts = np.zeros(len(requests.site_names), np.int64)
    for batch in requests.batches():
        counts += np.bincount(batch.site, minlength=len(counts))
    return dict(zip(requests.site_names, counts.tolist(), strict=True))


def _most(counts: dict[str, int]) -> str:
    largest = sorted(counts.items(), key=lambda item: -item[1])[:_MOST_LISTED]
    more = f", and {len(counts) - len(largest):,} more" if len(counts) > len(largest) else ""
    return ", ".join(f"{name} ({count:,})" for name, count in largest) + more


def _without_common_folder(names: list[str]) -> list[str]:
    folder = os.path.dirname(names[0])
    while folder.strip("/") and not all(name.startswith(f"{folder}/") for name in names):
        folder = os.path.dirname(folder)
    return [name.removeprefix(f"{folder}/") if folder.strip("/") else name for name in names]
