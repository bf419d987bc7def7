"""Progress callbacks, which are also how work is cancelled."""

from collections.abc import Callable
from typing import TypeAlias

#: Called with the fraction done, from 0 to 1, on the thread that started the work.
#: Whatever it raises stops the work and reaches the caller.
Progress: TypeAlias = Callable[[float], None]


def report(progress: Progress | None, done: float, total: float = 1.0) -> None:
    """Tell `progress`, if there is one, that `done` of `total` is finished."""
    if progress is not None:
        progress(min(done / total, 1.0) if total else 1.0)


def stage(progress: Progress | None, start: float, stop: float) -> Progress:
    """Return a callback for one step of a job, which covers `start` to `stop` of the whole."""
    return lambda fraction: report(progress, start + fraction * (stop - start))
