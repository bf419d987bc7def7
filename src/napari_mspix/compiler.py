"""Compiling inner loops, which are called kernels.

Kernels are serial and release the GIL; the threads come from their callers. They run without
bounds checks, so each one checks or clamps every position that comes from a file. Indices are
unsigned (`Index`) wherever speed matters, because a signed index may wrap around, and the test
for that stops a loop from being vectorised.

numba takes most of a second to start, and seconds to compile. So it is imported only when a kernel
needs it, and the kernels behind a first answer have stand-ins in numpy.
"""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

# Inside a kernel these are casts between machine integers, which numpy's stubs do not describe.
Index: Any = np.uint64
Signed: Any = np.int64
Word: Any = np.uint32
#: Once a stand-in has run for this many seconds, its kernel is worth waiting for.
PATIENCE = 0.5

_making = threading.RLock()
#: Whether this thread is to compile whatever it calls, or nothing. Usually it is neither.
_compiles: ContextVar[bool | None] = ContextVar("compiles", default=None)


def kernel(function: F) -> F:
    """Compile a function with numba on first use, and keep the result on disk if possible."""
    return cast(F, _Kernel(function, _jitted))


def reordering(function: F) -> F:
    """Compile a kernel that may add floats in any order, without which it cannot be vectorised."""
    fastmath = {"reassoc", "nsz", "contract"}
    return cast(F, _Kernel(function, functools.partial(_jitted, fastmath=fastmath)))


def inner(function: F) -> F:
    """Compile a function that only kernels call, and that makes no array.

    It does without numba's reference counting, whose atomic operations would cost more than
    the function's own work, and without the wrappers that take longer to compile than it does.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, _Kernel(function, lambda own: _numba().njit(**options)(own)))


def intrinsic(function: Callable[..., Any]) -> Any:
    """Do `numba.extending.intrinsic`, once a kernel needs the function."""
    return _Kernel(function, lambda own: _numba().extending.intrinsic(own))


def stands_in_for(*kernels: Callable[..., Any]) -> Callable[[F], F]:
    """Have a function answer for kernels that are not loaded.

    It must give the same values, and so add floats in the same order, unless one is `reordering`.
    """

    def decorate(function: F) -> F:
        for own in kernels:
            cast(_Kernel, own).stand_in = function
        return function

    return decorate


@contextlib.contextmanager
def compiling(wanted: bool = True) -> Iterator[None]:
    """Have this thread load or compile every kernel that it calls, stand-in or not."""
    token = _compiles.set(wanted)
    try:
        yield
    finally:
        _compiles.reset(token)


class _NotOnDisk(Exception):
    pass


class _Kernel:
    #: How many threads are in the compiler or waiting for it; None until numba has been started.
    n_compiling: int | None = None

    def __init__(self, function: Any, make: Callable[[Any], Any]) -> None:
        functools.update_wrapper(self, function)
        self.stand_in: Callable[..., Any] | None = None
        self._function, self._make, self._made = function, make, None
        #: For each combination of types that was tried, whether it is loaded.
        self._loaded: dict[tuple[object, ...], bool] = {}
        self._spent = 0.0

    def __call__(self, *arguments: Any) -> Any:
        if self.stand_in is None:
            return self.made()(*arguments)
        key = tuple(map(_kind, arguments))
        is_free = not _Kernel.n_compiling
        must = self._loaded.get(key) or _compiles.get() or not PATIENCE
        may = must or (is_free and self._spent > PATIENCE)
        if may or (_Kernel.n_compiling == 0 and key not in self._loaded):
            self._loaded.setdefault(key, False)
            with contextlib.suppress(_NotOnDisk), compiling(bool(may)):
                result = self.made()(*arguments)
                self._loaded[key] = True
                return result
        start = time.thread_time()
        result = self.stand_in(*arguments)
        self._spent += time.thread_time() - start
        return result

    def made(self) -> Any:
        """Return numba's own object, in whose globals the kernels that it calls are numba's too."""
        if self._made is None:
            with _making:
                self._made = self._made or self._make(self._with_made_globals())
        return self._made

    def _with_made_globals(self) -> FunctionType:
        given, code = self._function, self._function.__code__
        used = {name: given.__globals__.get(name) for name in code.co_names}
        made = {name: own.made() for name, own in used.items() if isinstance(own, _Kernel)}
        function = FunctionType(code, given.__globals__ | made, None, given.__defaults__)
        function.__qualname__ = given.__qualname__
        return function


def _kind(value: Any) -> object:
    """Return what numba tells arguments apart by."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.writeable, value.flags.c_contiguous
    return type(value)


def _jitted(function: Any, **options: Any) -> Any:
    options |= {"nogil": True, "no_cfunc_wrapper": True}
    try:
        return _numba().njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it may write to
        return _numba().njit(**options)(function)


@functools.cache
def _numba() -> Any:
    import numba.extending
    from numba.core import event

    class Refusal(event.Listener):
        def on_start(self, _: object) -> None:
            if _compiles.get() is False:
                raise _NotOnDisk

        def on_end(self, _: object) -> None:
            pass

    class Count(event.Listener):
        def __init__(self) -> None:
            self._depths: dict[int, int] = {}

        def on_start(self, _: object, step: int = 1) -> None:
            thread = threading.get_ident()
            self._depths[thread] = max(self._depths.get(thread, 0) + step, 0)
            _Kernel.n_compiling = sum(map(bool, self._depths.copy().values()))

        def on_end(self, _: object) -> None:
            self.on_start(None, -1)

    event.register("numba:compile", Refusal())
    event.register("numba:compiler_lock", Count())
    return numba
