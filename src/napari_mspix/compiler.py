"""Compiling inner loops, which are called kernels.

Kernels are serial and release the GIL; the threads come from their callers. They run without
bounds checks, so each one checks or clamps every position that comes from a file. Indices are
unsigned (`Index`) wherever speed matters, because a signed index may wrap around, and the test
for that stops a loop from being vectorised.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba.extending
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

# Inside a kernel these are casts between machine integers, which numpy's stubs do not describe.
Index: Any = np.uint64
Signed: Any = np.int64
Word: Any = np.uint32
_njit: Any = numba.njit
#: It takes away the first argument, which its stub does not say.
intrinsic: Callable[[Any], Any] = numba.extending.intrinsic


def kernel(function: F) -> F:
    """Compile a function with numba on first use, and keep the result on disk if possible."""
    return _compiled(function)


def reordering(function: F) -> F:
    """Compile a kernel that may add floats in any order, without which it cannot be vectorised."""
    return _compiled(function, fastmath={"reassoc", "nsz", "contract"})


def _compiled(function: F, **options: Any) -> F:
    options |= {"nogil": True, "no_cfunc_wrapper": True}
    try:
        return cast(F, _njit(cache=True, **options)(function))
    except RuntimeError:  # numba found no folder that it may write to
        return cast(F, _njit(**options)(function))


def inner(function: F) -> F:
    """Compile a function that only kernels call, and that makes no array.

    It does without numba's reference counting, whose atomic operations would cost more than
    the function's own work, and without the wrappers that take longer to compile than it does.
    """
    return cast(F, _njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function))
