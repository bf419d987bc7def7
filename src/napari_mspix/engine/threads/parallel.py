"""Running tasks on threads, in order, with few results waiting at any time."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TypeVar

from napari_mspix.model.progress import Progress, report

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Beyond a few threads the memory bus is the limit, and each thread holds a block.
THREADS = min(os.cpu_count() or 1, 8)
_REMOTE_TASKS = 64


def imap(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    progress: Progress | None = None,
    *,
    executor: Executor | None = None,
    threads: int = THREADS,
) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, in order.

    `progress` needs items that have a length. When it raises, a task fails or the caller stops
    early, the waiting tasks are dropped.
    """
    total = len(items) if isinstance(items, Sized) else 0
    report(progress, 0.0)
    if total == 1 and executor is None:
        results: Iterator[Result] = map(function, items)
    else:
        results = _submit(function, items, executor, threads)
    try:
        for done, result in enumerate(results, start=1):
            yield result
            report(progress, done, total)
    finally:
        del results  # closes the generator now, rather than when a traceback lets go of it


def run(
    function: Callable[[Item], object], items: Iterable[Item], progress: Progress | None = None
) -> None:
    """Call `function` on each item, for its effect."""
    deque(imap(function, items, progress), maxlen=0)


def started(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Start all of some short tasks now, and return their results for collecting later."""
    pool = ThreadPoolExecutor(THREADS, thread_name_prefix="napari-mspix")
    try:
        return pool.map(function, items)
    finally:
        pool.shutdown(wait=False)


def _submit(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    executor: Executor | None,
    threads: int,
) -> Iterator[Result]:
    pool = executor or ThreadPoolExecutor(threads, thread_name_prefix="napari-mspix")
    ahead = _REMOTE_TASKS if executor else 2 * threads
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
        if executor is None:
            pool.shutdown()
