"""Array types: which ones kernels take, and which ones hold a sum exactly."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]


def native_dtype(dtype: DTypeLike) -> DType:
    """Return the nearest type that kernels accept: native byte order, no bool or float16."""
    given = np.dtype(dtype)
    if given.kind == "b":
        return np.dtype(np.uint8)
    if given.kind == "f":
        return np.dtype(np.float32 if given.itemsize <= 4 else np.float64)
    return np.dtype(f"{given.kind}{given.itemsize}")


def aligned(length: int, dtype: DTypeLike) -> Array:
    """Return an empty array that starts on a line of the processor's cache."""
    room = np.empty(length + 64, dtype)
    return room[-room.ctypes.data % 64 // room.itemsize :][:length]


def frozen(array: Array) -> Array:
    """Return a read-only, contiguous, native view, copying only if that takes a copy.

    numba compiles a kernel again for each of these properties, so all its inputs get the same.
    """
    view = np.ascontiguousarray(array, dtype=native_dtype(array.dtype)).view(np.ndarray)
    if not view.flags.aligned:
        view = view.copy()
    view.flags.writeable = False
    return view


def sum_dtype(dtype: DType, terms: int | None = None) -> DType:
    """Return the type of a sum of at most `terms` values (any number, if None).

    Sums are signed where they can be, so that subtracting two images does not wrap.
    """
    if dtype.kind == "f":
        return np.dtype(np.float64)
    if dtype == np.uint64:
        return dtype
    if terms is not None and terms << (8 * dtype.itemsize) < 2**31:
        return np.dtype(np.int32)
    return np.dtype(np.int64)


def smallest_unsigned(largest: int) -> DType:
    """Return the narrowest unsigned type that holds `largest`."""
    return native_dtype(np.min_scalar_type(max(largest, 0)))


def ranks_in_runs(lengths: Array) -> Array:
    """Return 0, 1, ... within each of some runs."""
    starts: Array = np.repeat(np.cumsum(lengths) - lengths, lengths)
    return np.subtract(np.arange(len(starts)), starts, out=starts)
