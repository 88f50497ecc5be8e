"""Chunks beyond the allowance of descriptors or memory are still sent without a second check."""

import os

import pytest

from edge_node.store.folder import Folder
from edge_node.store.hot import SMALL, Chunk, HotChunks
from edge_node.store.index import Entry

IDENTITY = b"i" * 16


@pytest.fixture
def checked(tmp_path):
    folder = Folder(tmp_path, 2**20, 2**24)

    def checked(number, length):
        entry = Entry(number, number, 0, length)
        folder.write(entry, [bytes([number]) * length], IDENTITY, b"{}")
        return Chunk.read(folder.path(entry), entry, IDENTITY)

    yield checked
    folder.close()


def open_chunks(tmp_path):
    links = (f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd"))
    return sum(os.path.realpath(link).startswith(f"{tmp_path}/chunks") for link in links)


def body(chunk):
    return chunk.data or os.pread(chunk.descriptor, chunk.length, 0)


@pytest.mark.parametrize("length", [SMALL, SMALL + 1])
def test_known_chunks_outnumber_the_open_ones(checked, tmp_path, length):
    hot = HotChunks(memory=0, descriptors=2, known=8)
    for number in range(10):
        hot.add(checked(number, length), "v", 0)
    assert [hot.get(number, "v", 1) for number in (0, 1)] == [None, None]
    served = 0
    for number in [*range(2, 10)] * 16:
        # Now and then a small one is left for the caller to read into memory.
        if chunk := hot.get(number, "v", 1):
            assert body(chunk) == bytes([number]) * length
            served += 1
        del chunk
        assert open_chunks(tmp_path) <= 2
    assert served == (124 if length == SMALL else 128)


def test_a_closed_chunk_is_not_given_once_replaced_removed_or_deleted(checked):
    hot = HotChunks(memory=0, descriptors=0, known=8)
    chunks = [checked(number, 2 * SMALL) for number in range(4)]
    for chunk in chunks:
        hot.add(chunk, "v", 0)
    hot.remove(1)
    os.unlink(chunks[2].path)
    assert [hot.get(0, "newer", 1), hot.get(1, "v", 1), hot.get(2, "v", 1)] == [None] * 3
    assert body(hot.get(3, "v", 1)) == body(chunks[3])
