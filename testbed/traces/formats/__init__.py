"""Recognises a file's format by its content."""

from collections.abc import Iterator
from itertools import chain, islice

from testbed.traces.batch import Batch
from testbed.traces.formats import combined, json_lines, research, s3, squid, unknown, w3c
from testbed.traces.formats.header import find_header
from testbed.traces.formats.table import read_table
from testbed.traces.opening import Stream, decoded_only, encoding_of, lines_of
from testbed.traces.source import Source, Unrecognised

_SAMPLE = 100
_LOGS = (
    (w3c.recognises, w3c.read),
    (json_lines.recognises, json_lines.read),
    (s3.recognises, s3.read),
    (squid.recognises, squid.read),
    (combined.recognises, combined.read),
    (research.is_webcachesim, research.read_webcachesim),
)


def read_batches(source: Source, stream: Stream) -> Iterator[Batch]:
    """Also names the format, in `source.format`."""
    if research.is_oracle_general(stream.head):
        return research.read_oracle_general(source, stream)
    unknown.refuse_binary(source, stream.head, encoding_of(source, stream.head))
    lines = lines_of(source, stream)
    sample = list(islice(lines, 1))
    unknown.refuse_document(source, sample)
    sample += islice(lines, _SAMPLE)
    lines = chain(sample, lines)
    for recognises, read in _LOGS:
        if recognises(sample):
            return read(source, lines)
    try:
        header = find_header(source, sample)
    except Unrecognised:
        unknown.refuse_text(source, sample)
        raise
    if header:
        source.format = "CSV"
        return read_table(source, header, decoded_only(source, lines))
    # A log that was just rotated is empty, and no mistake.
    if not any(map(str.strip, lines)):
        return iter(())
    unknown.refuse_text(source, sample)
    raise unknown.explain(source, sample)
