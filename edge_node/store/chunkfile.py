"""The file format of a chunk: data, block checksums, the object's record, a footer.

Data comes first so that it can be sent straight from the file. Each file carries the record, so
any chunk can be served after a restart, whichever others were evicted.
"""

import os
import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from xxhash import xxh3_64, xxh3_64_intdigest

Buffer = bytes | memoryview

BLOCK = 256 * 1024
"""Checksums cover blocks, so that a borrower can pass on a chunk's start before its end arrives."""
_MAGIC = b"coopch01"
# Data length, identity, checksum of the trailer, magic.
_FOOTER = struct.Struct("<Q16sQ8s")
# Room for a revalidated record to be a little longer than the first.
_SLACK = 32
# A file takes a block of the file system however small it is.
_SMALLEST = 4096


class Damaged(Exception):
    """The file is not what was written."""


class Trailer(NamedTuple):
    length: int
    identity: bytes
    """Names the object, its version and the chunk's index."""
    checksums: tuple[int, ...]
    record: bytes


def _blocks(length: int) -> int:
    return -(-length // BLOCK)


def footprint(length: int, record_size: int) -> int:
    """The room that a chunk is charged in a store."""
    return max(_SMALLEST, length + 8 * _blocks(length) + record_size + _SLACK + _FOOTER.size)


def block_checksums(parts: Sequence[Buffer]) -> tuple[int, ...]:
    checksums, digest, room = [], xxh3_64(), BLOCK
    for part in parts:
        view = memoryview(part)
        while view:
            piece, view = view[:room], view[room:]
            digest.update(piece)
            room -= len(piece)
            if not room:
                checksums.append(digest.intdigest())
                digest, room = xxh3_64(), BLOCK
    return tuple(checksums if room == BLOCK else [*checksums, digest.intdigest()])


def _pack(trailer: Trailer) -> bytes:
    body = struct.pack(f"<{len(trailer.checksums)}Q", *trailer.checksums) + trailer.record
    checksum = xxh3_64_intdigest(body + trailer.identity, trailer.length)
    return body + _FOOTER.pack(trailer.length, trailer.identity, checksum, _MAGIC)


def write(descriptor: int, parts: Sequence[Buffer], identity: bytes, record: bytes) -> None:
    length = sum(map(len, parts))
    trailer = _pack(Trailer(length, identity, block_checksums(parts), record + b" " * _SLACK))
    pending = [*parts, trailer] if len(parts) < 512 else [b"".join(parts), trailer]
    written = os.writev(descriptor, pending)
    if written < length + len(trailer):
        # A short write hides its cause, and the next one reports it.
        rest = memoryview(b"".join(pending))[written:]
        while rest:
            rest = rest[os.write(descriptor, rest) :]


def read_trailer(descriptor: int, size: int = 0) -> Trailer:
    """`size` is the file's, if it is known."""
    size = size or os.fstat(descriptor).st_size
    tail = os.pread(descriptor, 2048, max(0, size - 2048))
    if len(tail) < _FOOTER.size or not tail.endswith(_MAGIC):
        raise Damaged("its end is missing")
    length, identity, checksum, _ = _FOOTER.unpack(tail[-_FOOTER.size :])
    trailer_size = size - length
    if not _FOOTER.size <= trailer_size <= 4 * 1024**2:
        raise Damaged("its length is wrong")
    if trailer_size > len(tail):
        tail = os.pread(descriptor, trailer_size, length)
    body = tail[-trailer_size : -_FOOTER.size]
    if xxh3_64_intdigest(body + identity, length) != checksum:
        raise Damaged("its record fails the checksum")
    count = _blocks(length)
    return Trailer(length, identity, struct.unpack_from(f"<{count}Q", body), body[8 * count :])


def read_verified(descriptor: int, trailer: Trailer) -> bytes:
    data = os.pread(descriptor, trailer.length, 0)
    one_block = 0 < len(data) <= BLOCK
    if ((xxh3_64_intdigest(data),) if one_block else block_checksums([data])) != trailer.checksums:
        raise Damaged("its data fails the checksum")
    return data


def replace_record(descriptor: int, identity: bytes, record: bytes) -> None:
    """In place, if it fits. A torn write fails the checksum and costs only this chunk."""
    with suppress(Damaged):
        old = read_trailer(descriptor)
        if old.identity == identity and len(record) <= len(old.record):
            new = old._replace(record=record.ljust(len(old.record)))
            os.pwrite(descriptor, _pack(new), old.length)
