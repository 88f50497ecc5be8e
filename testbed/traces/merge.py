"""Gathers the entries of all files into one run of requests."""

from dataclasses import replace
from typing import IO

import numpy as np
from numpy.typing import NDArray

from testbed.columns import new_column, release
from testbed.requests import Requests
from testbed.traces.catalogue import Catalogue, Ints, Listing
from testbed.traces.entries import Entries
from testbed.traces.sorting import ROW, Rows, Sorter
from testbed.traces.source import UNKNOWN


class Merger:
    def __init__(self, scratch: IO[bytes]) -> None:
        self.catalogue = Catalogue()
        self.sorter = Sorter(scratch)
        self.unplaced = 0
        """The number of ranges whose offset is not known."""
        self._has_offsets = False

    def add(self, entries: Entries) -> None:
        rows = np.empty(len(entries.time), ROW)
        rows["site"], rows["object"] = self.catalogue.add(entries)
        rows["time"] = entries.time
        rows["offset"], rows["length"] = entries.spans.offset, entries.spans.length
        self.unplaced += int(np.sum(rows["offset"] == UNKNOWN))
        self._has_offsets |= bool(np.any(rows["offset"] > 0))
        self.sorter.add(rows)

    def requests(
        self, sites: Listing, default_size: int, deal_over: int | None
    ) -> tuple[Requests, Requests | None]:
        """With unplaced ranges at the start of their objects; and, if there are any, apart."""
        objects, count = self.catalogue.objects(), self.sorter.count
        sizes, is_stated = self.catalogue.sizes(objects, default_size)
        time = new_column(count, np.float64)
        site, title, length = (new_column(count, np.int64) for _ in range(3))
        offset = new_column(count, np.int64) if self._has_offsets else None
        apart = new_column(count, np.int64) if self.unplaced else None
        layout = _Layout(sizes, is_stated)
        random, done = np.random.default_rng(0), 0
        for rows in self.sorter.blocks():
            rows["site"] = 0 if deal_over else sites.position[rows["site"]]
            rows["object"] = objects.position[rows["object"]]
            rest = sizes[rows["object"]] - rows["offset"]
            rows["length"] = np.where(rows["length"] == UNKNOWN, rest, rows["length"])
            rows = rows.take(_order(rows, random))
            if deal_over:
                rows["site"] = random.permutation(len(rows)) % deal_over
            at, done = slice(done, done + len(rows)), done + len(rows)
            time[at], site[at] = rows["time"], rows["site"]
            title[at], length[at] = rows["object"], rows["length"]
            if offset is not None:
                offset[at] = np.maximum(rows["offset"], 0)
            if apart is not None:
                apart[at] = layout.offsets(rows)
            release(time, site, title, length, offset, apart)
        names = [f"s{n + 1}" for n in range(min(deal_over, count))] if deal_over else sites.names
        requests = Requests(time, site, title, length, names, objects.names, sizes, offset)
        if apart is None:
            return requests, None
        return requests, replace(requests, offset=apart, object_sizes=layout.sizes())


def _order(rows: Rows, random: np.random.Generator) -> Ints:
    """An order that does not depend on the files'.

    Rows of the same instant are shuffled: sorted, requests for one object would stand together and
    flatter every cache.
    """
    keys = [rows[name] for name in ("offset", "site", "object", "length", "time")]
    shuffled = np.lexsort(keys)[random.permutation(len(rows))]
    return shuffled[np.argsort(rows["time"][shuffled], kind="stable")]


class _Layout:
    """Lays each object's unplaced ranges end to end, so that they overlap only where they must.

    They must once they reach the end of an object whose size is stated. Any other object grows.
    """

    def __init__(self, sizes: Ints, is_stated: NDArray[np.bool_]) -> None:
        self._sizes, self._is_stated = sizes, is_stated
        self._next = np.where(is_stated, 0, sizes)

    def offsets(self, rows: Rows) -> Ints:
        offsets: Ints = rows["offset"].copy()
        at = np.flatnonzero(offsets == UNKNOWN)
        at = at[np.argsort(rows["object"][at], kind="stable")]
        title, length = rows["object"][at], rows["length"][at]
        before = np.cumsum(length) - length
        start = self._next[title] + before - before[np.searchsorted(title, title)]
        np.add.at(self._next, title, length)
        size = self._sizes[title]
        offsets[at] = np.where(
            self._is_stated[title], np.minimum(start % size, size - length), start
        )
        return offsets

    def sizes(self) -> Ints:
        return np.where(self._is_stated, self._sizes, self._next)
