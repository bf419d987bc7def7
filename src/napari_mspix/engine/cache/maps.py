"""Mapping files into memory without keeping them open.

A process may have as few as 256 files open, and a study has several maps for each section.
"""

import contextlib
import ctypes
import math
import mmap
import sys
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from napari_mspix.model.arrays import Array

#: The most that macOS grants everywhere.
_OPEN_FILES = 10_240
_MAP_FIXED = 0x10


def map_array(
    path: Path | str, dtype: DTypeLike, shape: tuple[int, ...] | None = None, offset: int = 0
) -> Array:
    """Return a file's values, by default all, read-only. The map goes with its last view."""
    start = offset - offset % mmap.ALLOCATIONGRANULARITY
    stop = None if shape is None else offset + math.prod(shape) * np.dtype(dtype).itemsize
    values = np.frombuffer(map_bytes(path, start, stop), dtype, offset=offset - start)
    return values if shape is None else values.reshape(shape)


def map_bytes(path: Path | str, start: int = 0, stop: int | None = None) -> mmap.mmap:
    """Map a file, or a part that starts at a page. An empty or absent one is a `ValueError`."""
    with Path(path).open("rb") as file:
        size = file.seek(0, 2)
        stop = size if stop is None else stop
        if not start < stop <= size:
            raise ValueError(f"it has {size:,} bytes, which is too few")
        if unheld := _unheld(file.fileno(), start, stop - start):
            return unheld
        return mmap.mmap(file.fileno(), stop - start, access=mmap.ACCESS_READ, offset=start)


def _unheld(file: int, start: int, length: int) -> mmap.mmap | None:
    """Return a map that holds no descriptor. On Windows, none counts towards a limit."""
    if sys.platform != "linux" and sys.platform != "darwin":
        return None
    if sys.version_info >= (3, 13):
        return mmap.mmap(file, length, access=mmap.ACCESS_READ, offset=start, trackfd=False)
    # Python owns a map of no file, and frees it in the end. The system lays the file over that.
    owner = mmap.mmap(-1, length, mmap.MAP_PRIVATE, mmap.PROT_READ)
    address = np.frombuffer(owner, np.uint8).ctypes.data
    lay = ctypes.CDLL(None).mmap
    lay.restype = ctypes.c_void_p
    lay.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]
    laid = lay(address, length, mmap.PROT_READ, mmap.MAP_SHARED | _MAP_FIXED, file, start)
    return owner if laid == address else None


def allow_many_files() -> None:
    """Ask the system for more open files, since HDF5 keeps one for each section."""
    if sys.platform != "win32":
        import resource

        allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _OPEN_FILES if most == resource.RLIM_INFINITY else min(most, _OPEN_FILES)
        if 0 <= allowed < wanted:
            with contextlib.suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))
