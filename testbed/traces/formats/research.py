"""The formats of cache research: the text of webcachesim and LRB, and libCacheSim's binary."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from testbed.traces.batch import ROWS, Batch, batched
from testbed.traces.opening import Stream
from testbed.traces.source import Source, shown

# LRB adds features after the size.
_ENTRY = re.compile(r"\s*([0-9]+(?:\.[0-9]+)?)\s+([0-9]+)\s+([0-9]+)(?:\s+[0-9.-]+)*\s*$")
_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next_use", "<i8")])
_NEVER_AGAIN = (-2, -1, 2**63 - 1)


def is_webcachesim(sample: list[str]) -> bool:
    rows = [line for line in sample if line.strip() and not line.startswith("#")]
    return bool(rows and _ENTRY.match(rows[0]))


def read_webcachesim(source: Source, lines: Iterable[str]) -> Iterator[Batch]:
    source.format = "webcachesim"
    return _timed(source, batched(("time", "object", "size"), _entries(source, lines)))


def _entries(source: Source, lines: Iterable[str]) -> Iterator[tuple[int, tuple[str, str, str]]]:
    for line, text in enumerate(lines, 1):
        if entry := _ENTRY.match(text):
            yield line, (entry[1], f"/{entry[2]}", entry[3])
        elif text.startswith("#"):
            source.leave_out(line, "comment")
        elif text.strip():
            source.reject(line, f"{shown(text)} is not a time, an id and a size")


def is_oracle_general(head: bytes) -> bool:
    """It has no mark. But each record ends in a request's number, which text cannot imitate."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return False
    records = np.frombuffer(head, _RECORD, len(head) // _RECORD.itemsize)
    next_use = records["next_use"]
    is_plausible = np.isin(next_use, _NEVER_AGAIN) | ((next_use >= 0) & (next_use < 2**40))
    return bool(records["size"].any() and is_plausible.all())


def read_oracle_general(source: Source, stream: Stream) -> Iterator[Batch]:
    """A record counts as a line."""
    source.format = "oracleGeneral"
    return _timed(source, _records(source, io.BufferedReader(stream)))


def _records(source: Source, file: io.BufferedIOBase) -> Iterator[Batch]:
    line = 1
    while data := file.read(ROWS * _RECORD.itemsize):
        count, spare = divmod(len(data), _RECORD.itemsize)
        if spare:
            source.reject(line + count, f"the last record has {spare} of its 24 bytes")
        records = np.frombuffer(data, _RECORD, count)
        yield Batch(
            range(line, line + count),
            {
                "time": list(map(str, records["time"].tolist())),
                "object": [f"/{number}" for number in records["id"].tolist()],
                "size": list(map(str, records["size"].tolist())),
            },
        )
        line += count


def _timed(source: Source, batches: Iterable[Batch]) -> Iterator[Batch]:
    """These formats allow a trace to give only the order, with 0 for every time."""
    has_times = None
    for batch in batches:
        if has_times is None:
            has_times = set(batch.columns["time"]) != {"0"}
        if not has_times and batch.lines:
            remark = "no times, so requests are taken a second apart"
            source.remark(batch.lines[0], remark, len(batch.lines))
            batch = replace(batch, columns=batch.columns | {"time": list(map(str, batch.lines))})
        yield batch
