"""Whether the kernel has all of a file in memory, so that the event loop may read it.

Handing a read to a thread costs several times what the read does. Python has no call for
openat2(2), cachestat(2) or mincore(2). Where they are missing, no file counts as resident.
"""

import ctypes
import mmap
import os
import struct
import sys
from contextlib import suppress

_LINUX = sys.platform == "linux"
_OPENAT2, _CACHESTAT, _AT_FDCWD, _RESOLVE_CACHED = 437, 451, -100, 0x20
# sendfile would otherwise look at the access time for every 64 KiB, and a first read journal it.
FLAGS = os.O_RDONLY | os.O_CLOEXEC | os.O_NONBLOCK | getattr(os, "O_NOATIME", 0)
_HOW = struct.pack("QQQ", FLAGS, 0, _RESOLVE_CACHED)
_RANGE = struct.Struct("QQ")
_MAP_FAILED = ctypes.c_void_p(-1).value
_IN_MEMORY = b"\x01"

# None of these calls waits, so they keep the GIL.
_libc = ctypes.PyDLL(None)
_pointer, _size, _int, _long = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_long
# Declared argument types would double its cost. The kernel reads the plain numbers as ints.
_syscall, _HOW_SIZE = _libc.syscall, _size(len(_HOW))
_libc.mmap.argtypes = _pointer, _size, _int, _int, _int, _long
_libc.mmap.restype = _pointer
_libc.mincore.argtypes = _pointer, _size, _pointer
_libc.munmap.argtypes = _pointer, _size
_counts = ctypes.create_string_buffer(5 * 8)
_cached_pages = ctypes.c_uint64.from_buffer(_counts)


def open_resident(path: bytes, size: int = 0) -> tuple[int, int] | None:
    """A descriptor and `size`, or None if opening it or reading that much might wait.

    With no `size`, it is the whole file's.
    """
    if not _LINUX:
        return None
    descriptor: int = _syscall(_OPENAT2, _AT_FDCWD, path, _HOW, _HOW_SIZE)
    if descriptor < 0:
        return None
    if not size:
        with suppress(OSError):
            size = os.lseek(descriptor, 0, os.SEEK_END)
    if size and is_resident(descriptor, size):
        return descriptor, size
    os.close(descriptor)
    return None


def is_resident(descriptor: int, size: int) -> bool:
    """Of the first `size` bytes. Only for the event loop's thread."""
    if not _LINUX:
        return False
    pages = -(-size // mmap.PAGESIZE)
    failed = _syscall(_CACHESTAT, descriptor, _RANGE.pack(0, size), _counts, 0)
    # cachestat is the cheaper by far, but takes Linux 6.5, and sees nothing through overlayfs.
    return (not failed and _cached_pages.value == pages) or _maps_whole(descriptor, size, pages)


def _maps_whole(descriptor: int, size: int, pages: int) -> bool:
    address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)
    if address == _MAP_FAILED:
        return False
    present = ctypes.create_string_buffer(pages)
    failed = _libc.mincore(address, size, present)
    _libc.munmap(address, size)
    return not failed and present.raw == _IN_MEMORY * pages
