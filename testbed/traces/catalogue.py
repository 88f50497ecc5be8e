"""The sites and objects of a trace: all that is kept in memory while it is read."""

import unicodedata
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.traces.entries import Entries
from testbed.traces.source import UNKNOWN

Ints = NDArray[np.int64]


class _Numbers(dict[str, int]):
    """Numbers names as they come."""

    def __missing__(self, name: str) -> int:
        self[name] = number = len(self)
        return number

    def of(self, names: Iterable[str]) -> Ints:
        return np.fromiter(map(self.__getitem__, names), np.int64)


class Listing(NamedTuple):
    names: list[str]
    """Sorted, so that nothing depends on the order of files or rows."""
    position: Ints
    """In `names`, by the number that was given while reading."""


class Catalogue:
    def __init__(self) -> None:
        self._sites, self._objects = _Numbers(), _Numbers()
        self._reached, self._stated = np.empty(0, np.int64), np.empty(0, np.int64)
        self.hosts: set[str] = set()

    def add(self, entries: Entries) -> tuple[Ints, Ints]:
        """Returns the numbers of the rows' sites and objects."""
        self.hosts |= set(entries.host) - {""}
        objects = self._objects.of(map("\n".join, zip(entries.host, entries.path, strict=True)))
        if len(self._objects) > len(self._reached):
            more = np.full(2 * len(self._objects) - len(self._reached), UNKNOWN)
            self._reached, self._stated = np.r_[self._reached, more], np.r_[self._stated, more]
        offset, length, size = (column.astype(np.int64) for column in entries.spans)
        unknown_end = np.where(offset > 0, offset + 1, UNKNOWN)
        end = np.where(length > 0, np.maximum(offset, 0) + length, unknown_end)
        np.maximum.at(self._reached, objects, end)
        np.maximum.at(self._stated, objects, size)
        return self._sites.of(entries.site), objects

    def sites(self) -> tuple[Listing, list[list[str]]]:
        """Also each group of spellings that differ only in letter case, and so are one site."""
        folded = _listing(self._sites, lambda name: _tidy(name).casefold())
        spellings: list[set[str]] = [set() for _ in folded.names]
        for name, index in zip(self._sites, folded.position.tolist(), strict=True):
            spellings[index].add(_tidy(name))
        listing = Listing([min(names) for names in spellings], folded.position)
        return listing, [sorted(names) for names in spellings if len(names) > 1]

    def objects(self) -> Listing:
        """A name begins with its host only if the trace has several."""

        def name(key: str) -> str:
            host, _, path = key.partition("\n")
            slash = "/" if host and not path.startswith("/") else ""
            return _tidy(f"{host}{slash}{path}" if len(self.hosts) > 1 else path)

        return _listing(self._objects, name)

    def sizes(self, objects: Listing, default: int) -> tuple[Ints, NDArray[np.bool_]]:
        """Each object's size, and whether a row stated it rather than only read that far."""
        reached, stated = (np.full(len(objects.names), UNKNOWN) for _ in range(2))
        np.maximum.at(reached, objects.position, self._reached[: len(objects.position)])
        np.maximum.at(stated, objects.position, self._stated[: len(objects.position)])
        sizes = np.maximum(reached, stated)
        return np.where(sizes > 0, sizes, default), stated > 0


def _listing(numbers: _Numbers, final_name: Callable[[str], str]) -> Listing:
    final = list(map(final_name, numbers))
    names = sorted(set(final))
    index = {name: number for number, name in enumerate(names)}
    return Listing(names, np.fromiter(map(index.__getitem__, final), np.int64))


def _tidy(name: str) -> str:
    if name.isascii():
        return name
    return unicodedata.normalize("NFC", name.encode(errors="backslashreplace").decode())
