"""Reads trace files of any supported format and merges them into one run of requests."""

import os
import pickle
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from coopcache.errors import BadInput, RunFailed
from coopcache.text.output import console, printable
from testbed.progress import counting
from testbed.requests import Requests
from testbed.traces.batch import Batch
from testbed.traces.doubts import doubts_about
from testbed.traces.entries import Entries, read_entries
from testbed.traces.formats import read_batches
from testbed.traces.merge import Merger
from testbed.traces.opening import Progress, opened
from testbed.traces.options import TraceOptions
from testbed.traces.paths import File, find_files
from testbed.traces.source import LEFT_OUT, Source, Unrecognised, Unsettled, counted, notes_on
from testbed.traces.summary import Summary, requests_by_site

_IN_MEMORY = 2**23


@dataclass(frozen=True)
class Trace:
    requests: Requests
    notes: list[str]
    """What was left out or assumed, with counts and line numbers. Show these to the user."""
    summary: Summary
    apart: Requests | None = None
    """If some ranges have no logged offset: the same requests, with those overlapping as little
    as they can. In `requests` they overlap as much as they can."""


def open_trace(
    paths: Path | Sequence[Path], options: Iterable[str] | None, default_size: int
) -> Trace:
    """For commands: takes the values of --trace-option, shows progress, and prints the notes."""
    parsed, files = TraceOptions.parse(options or ()), _files(paths)
    sizes = [os.path.getsize(file.path) for file in files if os.path.isfile(file.path)]
    with counting("reading", sum(sizes)) as progress:
        trace = _read(files, parsed, default_size, progress)
    for note in trace.notes:
        console(stderr=True).print(f"note: {note}", soft_wrap=True)
    return trace


def load_trace(
    paths: Path | Sequence[Path], options: Iterable[str] | None, default_size: int
) -> Requests:
    """For commands that need one reading of the trace."""
    trace = open_trace(paths, options, default_size)
    if trace.apart:
        note = "note: ranges without an offset are taken to begin at the start of their objects"
        console(stderr=True).print(note, soft_wrap=True)
    return trace.requests


def read_trace(
    paths: Path | Sequence[Path], options: TraceOptions | None = None, default_size: int = 1024**2
) -> Trace:
    """A path may be a file, a folder or a pattern."""
    return _read(_files(paths), options or TraceOptions(), default_size, None)


def _files(paths: Path | Sequence[Path]) -> list[File]:
    return find_files([Path(paths)] if isinstance(paths, Path | str) else list(map(Path, paths)))


def _read(
    files: list[File], options: TraceOptions, default_size: int, progress: Progress | None
) -> Trace:
    try:
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as scratch:
            merger = Merger(scratch)
            sources, passed_over = _gather(files, options, merger, progress)
            notes = passed_over + notes_on(sources)
            if not merger.sorter.count:
                names = ", ".join(str(file.path) for file in files[:3]) + ", ..." * (len(files) > 3)
                raise BadInput("; ".join([printable(f"{names}: holds no requests"), *notes]))
            return _finish(merger, sources, options, default_size, notes)
    except OSError as error:
        raise RunFailed(
            f"{tempfile.gettempdir()}: cannot hold the trace while it is sorted "
            f"({error.strerror}); set TMPDIR to a folder with 80 bytes free for each request"
        ) from None


def _gather(
    files: list[File], options: TraceOptions, merger: Merger, progress: Progress | None
) -> tuple[list[Source], list[str]]:
    """Returns the files that were read, and notes on those that are no traces."""
    sources, others = [], []
    for path, server, is_named in files:
        source, before = Source(path, options, server, len(files) > 1), merger.sorter.count
        try:
            with opened(source, progress) as stream:
                source.fingerprint = hash(stream.head)
                for entries in _entries(source, read_batches(source, stream)):
                    merger.add(entries)
        except Unrecognised as error:
            if is_named or merger.sorter.count > before:
                raise
            others.append(str(error))
        else:
            sources.append(source)
    notes = [f"passed over: {cause}" for cause in others[:5]]
    more = [f"passed over: {counted(len(others) - 5, 'more file')}"] if others[5:] else []
    return sources, notes + more


def _entries(source: Source, batches: Iterable[Batch]) -> Iterator[Entries]:
    """A batch with two readings, such as 01/02/2024, waits on disk for the rest of its file."""
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as waiting:
        count = 0
        for batch in batches:
            remarks = source.remarks.copy()
            try:
                if entries := read_entries(source, batch):
                    yield entries
            except Unsettled:
                source.remarks, count = remarks, count + 1
                pickle.dump(batch, waiting)
        waiting.seek(0)
        source.seen.everything = True
        for _ in range(count):
            if entries := read_entries(source, pickle.load(waiting)):
                yield entries


def _finish(
    merger: Merger,
    sources: list[Source],
    options: TraceOptions,
    default_size: int,
    notes: list[str],
) -> Trace:
    sites, alike = merger.catalogue.sites()
    deal_over = options.sites if options.split_by == "request" else None
    requests, apart = merger.requests(sites, default_size, deal_over)
    left_out: Counter[str] = Counter()
    for source in sources:
        for remark, (count, _) in source.remarks.items():
            if remark.startswith(LEFT_OUT):
                left_out[remark.removeprefix(LEFT_OUT)] += count
    summary = Summary(
        formats=dict(Counter(source.format for source in sources if source.format)),
        sites=requests_by_site(requests),
        start=merger.sorter.start,
        seconds=float(requests.time[-1]),
        bytes=round(requests.bytes_read),
        objects=len(requests.object_names),
        catalogue_bytes=round(requests.object_sizes.sum(dtype=float)),
        hosts=len(merger.catalogue.hosts),
        left_out=dict(sorted(left_out.items())),
        ranges_without_offset=merger.unplaced,
    )
    notes = notes + list(map(printable, doubts_about(requests, summary, sources, alike)))
    return Trace(requests, notes, summary, apart)
