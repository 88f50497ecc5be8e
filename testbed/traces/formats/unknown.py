"""Says what a file is, when it is not a trace."""

import re

from coopcache.errors import BadInput
from testbed.traces.source import Source, Unrecognised, shown

_BINARY = (
    (rb"(?s)PK\x03\x04.*?xl/", "an Excel workbook; save the sheet as CSV"),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook; save the sheet as CSV"),
    (rb"PK\x03\x04", "a zip archive; unpack it, and name the folder"),
    (rb"(?s).{257}ustar", "a tar archive; unpack it, and name the folder"),
    (rb"7z\xbc\xaf", "a 7z archive; unpack it, and name the folder"),
    (rb"\x04\x22\x4d\x18", "compressed with lz4; decompress it, or use gzip, bz2, xz or zstd"),
    (rb"PAR1", "a Parquet file; export it as CSV or JSON lines"),
    (rb"SQLite format 3", "an SQLite database; export the table as CSV"),
    (rb"\xd4\xc3\xb2\xa1|\n\r\r\n.\0\0\0", "a packet capture; use the server's access log"),
    (rb"%PDF", "a PDF document"),
)
_ARRAY = "a JSON array, not JSON lines; convert it with jq -c '.[]'"
_TEXT = (
    (r"\s*\[\s*\{", _ARRAY),
    (r"\s*\{\s*\n", "JSON spread over many lines; put each request on one, with jq -c"),
    (r"\s*<(?:!doctype|html|\?xml)", "an HTML or XML page; was the download refused?"),
    (r"version https://git-lfs", "a Git LFS pointer; run git lfs pull"),
    (
        r"[0-9/]{10} [0-9:]{8}(?: \[[a-z]+\]|(?: kid[0-9]+)?\|)|\[[a-z]{3} [a-z]{3} [^]]+\] \[",
        "a server's error log; use its access log",
    ),
    (r"(?s).*#(?:version|software):", "a W3C log without its #Fields line; put that line back"),
    (
        r"[0-9-]{10}[ \t][0-9:]{8}[ \t].*[ \t]GET[ \t]",
        "like a W3C log, but no #Fields line names its columns; put that line back",
    ),
)


def refuse_binary(source: Source, head: bytes, encoding: str) -> None:
    for mark, what in _BINARY:
        if re.match(mark, head[:4096]):
            raise source.error(1, f"this is {what}", Unrecognised)
    start = head[:4096].lstrip(b"\0")
    if encoding == "utf-8" and len(re.findall(rb"[\0-\x08\x0e-\x19]", start)) > 4 + len(start) / 20:
        cause = "this is binary data, and not the 24-byte records of libCacheSim's oracleGeneral"
        raise source.error(1, cause, Unrecognised)


def refuse_document(source: Source, first: list[str]) -> None:
    """Before more is read, since an array may fill its file with one line."""
    if first and re.match(r"\s*\[\s*(?:\{|$)", first[0]):
        raise source.error(1, f"this is {_ARRAY}", Unrecognised)


def refuse_text(source: Source, sample: list[str]) -> None:
    for mark, what in _TEXT:
        if re.match(mark, "\n".join(sample)[:4096], re.IGNORECASE):
            raise source.error(1, f"this is {what}", Unrecognised)


def explain(source: Source, sample: list[str]) -> BadInput:
    line, text = next(((n, text) for n, text in enumerate(sample, 1) if text.strip()), (1, ""))
    if re.search(r"\bGET\b", text):
        mend = "it is a log in a layout of its own; write it as combined, JSON lines or CSV"
    else:
        mend = "if this is a table, begin it with a header row such as time,site,object,size"
    return source.error(line, f"{shown(text)} is in no known format: {mend}", Unrecognised)
