"""Only a file that is wholly in memory may be read on the event loop."""

import os

import pytest

from edge_node.store.resident import is_resident, open_resident

MiB = 1024**2


@pytest.fixture
def fresh(tmp_path):
    path = tmp_path / "chunk"
    path.write_bytes(b"x" * MiB)
    opened = open_resident(bytes(path))
    if opened is None:
        pytest.skip("this kernel has no openat2 with RESOLVE_CACHED")
    descriptor, size = opened
    assert size == MiB
    yield path, descriptor
    os.close(descriptor)


def test_a_file_just_written_is_opened(fresh):
    _, descriptor = fresh
    assert os.pread(descriptor, 3, 0) == b"xxx"
    assert not os.get_inheritable(descriptor)


def test_a_file_with_pages_that_are_not_in_memory_is_left_for_a_thread(fresh):
    path, descriptor = fresh
    os.truncate(path, 64 * MiB)
    assert is_resident(descriptor, MiB) and not is_resident(descriptor, 64 * MiB)
    assert open_resident(bytes(path)) is None


def test_what_is_not_a_chunk_file_neither_blocks_nor_leaks(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "empty").touch()
    before = set(os.listdir("/proc/self/fd"))
    for name in ("pipe", "empty", "missing", "."):
        assert open_resident(bytes(tmp_path / name)) is None
    assert set(os.listdir("/proc/self/fd")) == before
