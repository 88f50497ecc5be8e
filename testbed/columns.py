"""Long columns, kept in nameless temporary files so that they take no memory."""

import mmap
import os
import tempfile
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

MOST_IN_MEMORY = 2**17


def new_column(rows: int, kind: DTypeLike) -> NDArray[Any]:
    """Zeros. Whoever walks through a long column should `release` it on the way."""
    if rows <= MOST_IN_MEMORY:
        return np.zeros(rows, kind)
    size = rows * np.dtype(kind).itemsize
    with tempfile.TemporaryFile() as file:
        # A full disk is then an error here, and not a SIGBUS at some later write.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        file.truncate(size)
        return np.ndarray(rows, kind, mmap.mmap(file.fileno(), size))


def release(*columns: NDArray[Any] | None) -> None:
    """Hands the pages that were touched back to the system. The values stay."""
    for column in columns:
        owner: object = column
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, mmap.mmap):
            owner.madvise(mmap.MADV_DONTNEED)
