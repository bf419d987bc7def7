"""Running tasks on threads, in order, with few results waiting at any time."""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import TypeVar

from napari_mspix.model.progress import Progress, report

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Beyond a few threads the memory bus is the limit, and each thread holds a block.
THREADS = min(os.cpu_count() or 1, 8)
THREAD_NAME = "napari-mspix worker"
_REMOTE_TASKS, _KEPT_POOLS = 64, 4

#: Pools by their size. Starting threads takes as long as a small image does.
_idle = defaultdict[int, list[ThreadPoolExecutor]](list)
if hasattr(os, "register_at_fork"):  # a forked process has none of their threads
    os.register_at_fork(after_in_child=_idle.clear)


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
    pool = _take(THREADS)
    try:
        return pool.map(function, items)
    finally:
        _give_back(pool, THREADS)  # these wait for nothing, so others may queue behind them


def _take(threads: int) -> ThreadPoolExecutor:
    """Return a pool that no other caller has, so that a task may wait for tasks of its own."""
    try:
        return _idle[threads].pop()
    except IndexError:
        return ThreadPoolExecutor(threads, thread_name_prefix=THREAD_NAME)


def _give_back(pool: ThreadPoolExecutor, threads: int) -> None:
    if len(_idle[threads]) < _KEPT_POOLS:
        _idle[threads].append(pool)
    else:
        pool.shutdown(wait=False)


def _first(pending: deque[Future[Result]]) -> Result:
    pending[0].result()  # until it has ended, Ctrl+C must find it among those to wait for
    return pending.popleft().result()


def _submit(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    executor: Executor | None,
    threads: int,
) -> Iterator[Result]:
    pool = executor or _take(threads)
    ahead = _REMOTE_TASKS if executor else 2 * threads
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= ahead:
                yield _first(pending)
        while pending:
            yield _first(pending)
    finally:
        running = [future for future in pending if not future.cancel()]
        if isinstance(pool, ThreadPoolExecutor) and pool is not executor:
            wait(running)
            _give_back(pool, threads)
