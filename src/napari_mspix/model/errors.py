"""What the library raises and warns with."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from napari_mspix.model import causes

_record: ContextVar[list[str] | None] = ContextVar("recorded warnings", default=None)
_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("overheard warnings", default=())


class MassImageError(Exception):
    """Base of every error about a file or an argument."""


class ArgumentError(MassImageError, TypeError, ValueError):
    """An argument is of no use. Programs that catch either built-in error catch this too."""


class MassImageWarning(UserWarning):
    """A file opened, but something about it deserves a look."""


class Cancelled(Exception):
    """Raise this from a progress callback to stop the work that calls it."""


class EntryError(Exception):
    """A kernel met entries that contradict their file. `naming` adds the file's name."""


def warn(path: Path | str, message: str) -> None:
    """Warn about a file. Call it once a file, with a count, never once a spectrum."""
    repeat_warning(f"{path}: {message}")


def repeat_warning(text: str) -> None:
    """Give a warning that `recorded_warnings` held back."""
    for heard in _listeners.get():
        heard.append(text)
    if (record := _record.get()) is not None:
        record.append(text)
    else:
        warnings.warn(text, MassImageWarning, stacklevel=3)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings about files; `warnings.catch_warnings` is not thread-safe."""
    record: list[str] = []
    token, listeners = _record.set(record), _listeners.set(())
    try:
        yield record
    finally:
        _listeners.reset(listeners)
        _record.reset(token)


@contextmanager
def overheard_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings about files, and give them all the same."""
    heard: list[str] = []
    token = _listeners.set((*_listeners.get(), heard))
    try:
        yield heard
    finally:
        _listeners.reset(token)


class naming:
    """Turn system errors and kernel complaints into a `MassImageError` that names `path`.

    From Python 3.12, a generator that did this would tie the first error into a cycle. That keeps
    the file mapped until the next collection, and Windows lets nobody replace a mapped file.
    """

    def __init__(self, path: Path | str) -> None:
        self.path = path

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        path = self.path
        if isinstance(error, EntryError):
            raise MassImageError(f"{path}: {error}; the file is damaged.") from None
        if isinstance(error, OSError):
            raise MassImageError(causes.describe(path, error)) from error
        if isinstance(error, ImportError):
            raise MassImageError(f"{path}: a library {causes.not_loading(error)}.") from error
        if isinstance(error, MemoryError):
            raise MassImageError(f"{path}: there is not enough memory for this.") from error
