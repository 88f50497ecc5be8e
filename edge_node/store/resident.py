"""Opens a file only if the kernel has all of it in memory, so that the event loop may read it.

Handing a read to a thread costs several times what the read does. Python has no call for
openat2(2) or mincore(2). Where they are missing, no file counts as resident.
"""

import ctypes
import mmap
import os
import struct
import sys

_OPENAT2, _AT_FDCWD, _RESOLVE_CACHED = 437, -100, 0x20
_HOW = struct.pack("QQQ", os.O_RDONLY | os.O_CLOEXEC | os.O_NONBLOCK, 0, _RESOLVE_CACHED)
_MAP_FAILED = ctypes.c_void_p(-1).value
_IN_MEMORY = b"\x01"

# None of these calls waits, so they keep the GIL.
_libc = ctypes.PyDLL(None)
_pointer, _size, _int, _long = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_long
_libc.syscall.argtypes = _long, _long, ctypes.c_char_p, ctypes.c_char_p, _size
_libc.mmap.argtypes = _pointer, _size, _int, _int, _int, _long
_libc.mmap.restype = _pointer
_libc.mincore.argtypes = _pointer, _size, _pointer
_libc.munmap.argtypes = _pointer, _size


def open_resident(path: str) -> int | None:
    """A descriptor, or None if opening or reading the file might wait for the disk."""
    if sys.platform != "linux":
        return None
    descriptor: int = _libc.syscall(_OPENAT2, _AT_FDCWD, os.fsencode(path), _HOW, len(_HOW))
    if descriptor < 0:
        return None
    if _is_resident(descriptor):
        return descriptor
    os.close(descriptor)
    return None


def _is_resident(descriptor: int) -> bool:
    try:
        size = os.lseek(descriptor, 0, os.SEEK_END)
    except OSError:
        return False
    address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)
    if address == _MAP_FAILED:
        return False
    pages = ctypes.create_string_buffer(-(-size // mmap.PAGESIZE))
    failed = _libc.mincore(address, size, pages)
    _libc.munmap(address, size)
    return not failed and pages.raw == _IN_MEMORY * len(pages)
