"""Reads trace files of any supported format and merges them into one run of requests."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, compress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coopcache.errors import BadInput
from coopcache.text.files import read_text
from coopcache.text.output import console
from testbed.requests import Requests
from testbed.traces.access_log import is_access_log, read_access_log
from testbed.traces.options import TraceOptions
from testbed.traces.source import UNKNOWN, Rows, Source
from testbed.traces.table import read_table


@dataclass(frozen=True)
class Trace:
    requests: Requests
    notes: list[str]
    """What was left out or assumed, with counts and line numbers. Show these to the user."""


def load_trace(
    paths: Path | Sequence[Path], options: Iterable[str] | None, default_size: int
) -> Requests:
    """For commands: takes the values of --trace-option, and prints the notes."""
    trace = read_trace(paths, TraceOptions.parse(options or ()), default_size)
    for note in trace.notes:
        console(stderr=True).print(f"note: {note}", soft_wrap=True)
    return trace.requests


def read_trace(
    paths: Path | Sequence[Path], options: TraceOptions | None = None, default_size: int = 1024**2
) -> Trace:
    paths = [paths] if isinstance(paths, Path) else paths
    options = options or TraceOptions()
    sources = [Source(path, options, has_company=len(paths) > 1) for path in paths]
    files = [_read(source) for source in sources]
    notes = [note for source in sources for note in source.notes()]
    if not any(np.isfinite(rows.time + rows.length).any() for rows in files):
        raise BadInput("; ".join([f"{', '.join(map(str, paths))}: holds no requests", *notes]))
    return Trace(_merge(files, options, default_size), notes)


def _read(source: Source) -> Rows:
    try:
        lines = read_text(source.path, source.options.encoding).split("\n")
    except BadInput as error:
        if isinstance(error.__context__, UnicodeDecodeError):
            raise BadInput(f"{error}, or pass --trace-option encoding=cp1252 or the like") from None
        raise
    # A log that was just rotated is empty, and no mistake.
    if is_access_log(lines) or not any(map(str.strip, lines)):
        return read_access_log(source, lines)
    return read_table(source, lines)


def _merge(files: list[Rows], options: TraceOptions, default_size: int) -> Requests:
    time = np.concatenate([rows.time for rows in files])
    length = np.concatenate([rows.length for rows in files])
    size = np.concatenate([rows.size for rows in files])
    kept = np.isfinite(time + length)
    site_names, site = _index(compress(chain(*(rows.site for rows in files)), kept))
    names: Iterable[str] = compress(chain(*(rows.object for rows in files)), kept)
    if options.query == "drop":
        names = (name.partition("?")[0] for name in names)
    object_names, object_ = _index(names)
    sizes = np.full(len(object_names), UNKNOWN)
    np.maximum.at(sizes, object_, size[kept].astype(np.int64))
    sizes[sizes == UNKNOWN] = default_size
    read = np.where(length[kept] == UNKNOWN, sizes[object_], length[kept]).astype(np.int64)
    since = np.round(time[kept] - time[kept].min(), 6)
    order = _in_time(since, site, object_, read)
    return Requests(
        since[order], site[order], object_[order], read[order], site_names, object_names, sizes
    )


def _index(column: Iterable[str]) -> tuple[list[str], NDArray[np.int64]]:
    values = list(column)
    names = sorted(set(values))
    index = {name: number for number, name in enumerate(names)}
    return names, np.fromiter(map(index.__getitem__, values), np.int64, len(values))


def _in_time(time: NDArray[np.float64], *others: NDArray[np.int64]) -> NDArray[np.int64]:
    """An order that does not depend on the file's.

    Rows of the same instant are shuffled: sorted, requests for one object would stand together and
    flatter every cache.
    """
    shuffled = np.lexsort((*others, time))[np.random.default_rng(0).permutation(len(time))]
    return shuffled[np.argsort(time[shuffled], kind="stable")]
