"""Work in the background, with progress and cancel, whose results arrive on the main thread."""

import gc
import sys
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, Protocol

from psygnal import Signal

from napari_mspix.model.errors import Cancelled, MassImageError, recorded_warnings
from napari_mspix.model.progress import Progress

#: While a drag goes on, work this quick is left to finish, or nothing would ever be shown.
PATIENCE_SECONDS = 0.3
#: The window puts off painting this long for a result that the user is looking for.
GRACE_SECONDS = 0.05
_LANE_WIDTH = 2
_SWITCH_SECONDS = 0.0002


class Host(Protocol):
    """What jobs need of the application."""

    def post(self, function: Callable[[], object], seconds: float = 0) -> None:
        """Call a function later on the main thread. Any thread may ask."""

    def tell(
        self, level: Literal["info", "warning", "error"], message: str | BaseException
    ) -> None:
        """Show the user a message."""


@dataclass(eq=False)
class Job:
    """One piece of work.

    Attributes
    ----------
    key
        Its owner and its kind. A newer job with that key replaces it.
    done, stopped
        One of them is called at the end: with the result, or after a cancel or an error.
    live
        Whether a result is worth showing although a newer request is waiting.
    awaited
        Whether its result is worth `GRACE_SECONDS`.
    lane
        Jobs of one lane take turns, and are cancelled together.
    essential
        Whether it writes a file, and so goes on when the application closes.
    """

    key: tuple[object, Hashable]
    title: str
    work: Callable[[Progress], Any]
    done: Callable[[Any], object] | None = None
    stopped: Callable[[], object] | None = None
    live: bool = False
    lane: str | None = None
    essential: bool = False
    #: Whether its warnings take the place of those that the last such job gave.
    supersedes: bool = False
    awaited: bool = False
    ended: threading.Event = field(default_factory=threading.Event)
    fraction: float = 0.0
    started: float = 0.0
    cancelled: bool = False
    replaced: bool = False
    result: Any = None
    error: BaseException | None = None
    resumes: float = 0.0
    warnings: list[str] = field(default_factory=list)

    @property
    def age(self) -> float:
        return time.monotonic() - self.started

    def run(self) -> None:
        try:
            with recorded_warnings() as self.warnings:
                self.result = self.work(self._report)
        except BaseException as error:
            self.error = error
            if self.essential and _is_exiting():  # there is no window left to say it in
                print(f"napari-mspix: {self.title} did not finish: {error}", file=sys.stderr)

    def _report(self, fraction: float) -> None:
        self.fraction = fraction
        while not self.live and (left := self.resumes - time.monotonic()) > 0:
            time.sleep(left)
        outdated = self.replaced and fraction < 0.8 and self.age > PATIENCE_SECONDS
        if self.cancelled or outdated or (_is_exiting() and not self.essential):
            raise Cancelled


class Jobs:
    """The jobs of one viewer. For each key, one runs and at most one, the newest, waits."""

    changed = Signal()
    #: It gives some warnings that no longer hold.
    withdrawn = Signal(list)

    def __init__(
        self, host: Host, start: Callable[[Callable[[], None]], object] | None = None
    ) -> None:
        self.host, self._start = host, start or on_a_thread
        self._running: dict[Hashable, Job] = {}
        self._said: dict[str, list[str]] = {}
        self._waiting: dict[Hashable, Job] = {}
        self._resumes = 0.0

    @property
    def idle(self) -> bool:
        return not self._running

    @property
    def active(self) -> list[Job]:
        return [job for job in self._running.values() if not job.cancelled]

    @property
    def essential(self) -> list[Job]:
        return [job for job in (*self._running.values(), *self._waiting.values()) if job.essential]

    def is_busy(self, key: tuple[object, Hashable]) -> bool:
        return key in self._waiting or (key in self._running and not self._running[key].cancelled)

    def give_way(self, seconds: float) -> None:
        """Have jobs wait for a moment, while the window has much to do itself."""
        self._resumes = time.monotonic() + seconds
        for job in self._running.values():
            job.resumes = self._resumes

    def submit(self, job: Job) -> None:
        if (running := self._running.get(job.key)) is not None:
            running.replaced = True
            running.cancelled |= not (running.live and job.live)
        self._waiting[job.key] = job
        self._start_waiting()

    def cancel(self, owner: object, kind: Hashable = None, lane: str | None = None) -> None:
        """Stop jobs and drop their results: an owner's, or those of one kind or lane of them."""

        def matches(job: Job) -> bool:
            return job.key[0] is owner and kind in (None, job.key[1]) and lane in (None, job.lane)

        for job in filter(matches, self._running.values()):
            job.cancelled = True
        for job in list(filter(matches, self._waiting.values())):
            del self._waiting[job.key]
            if job.stopped is not None:
                self.host.post(job.stopped)
        self.host.post(self.changed.emit)

    def _start_waiting(self) -> None:
        for job in list(self._waiting.values()):
            beside = sum(other.lane == job.lane for other in self._running.values())
            if job.key not in self._running and (job.lane is None or beside < _LANE_WIDTH):
                self._running[job.key], job.started = self._waiting.pop(job.key), time.monotonic()
                job.resumes = self._resumes
                self._start(partial(self._run, job))
                if job.awaited:
                    self.host.post(partial(self._wait_for, job))
                # Tiles are requested while the canvas paints, and a progress bar repaints it.
                self.host.post(self.changed.emit)

    def _run(self, job: Job) -> None:
        job.run()
        job.ended.set()
        self.host.post(partial(self._on_finished, job))

    def _wait_for(self, job: Job) -> None:
        """Save a frame with the old picture, which takes longer to paint than many a new one."""
        if not job.replaced and job.ended.wait(GRACE_SECONDS - job.age):
            self._on_finished(job)

    def _on_finished(self, job: Job) -> None:
        if self._running.get(job.key) is not job:
            return
        del self._running[job.key]
        try:
            self._deliver(job)
        finally:
            # Only now, so that showing a result need not share the interpreter with a worker.
            self._start_waiting()
            self.changed.emit()

    def _deliver(self, job: Job) -> None:
        result, error, job.result, job.error = job.result, job.error, None, None
        # A file that was finished before the cancel arrived is there, and must be owned up to.
        dropped = isinstance(error, Cancelled) or (job.cancelled and not job.essential)
        if job.supersedes and not dropped:
            self.withdrawn.emit(self._said.get(job.title, []))
            self._said[job.title] = job.warnings + [str(error)] * (error is not None)
        for text in () if dropped else job.warnings:
            self.host.tell("warning", text)
        if dropped or error is not None:
            if job.stopped is not None:
                job.stopped()
            if error is not None and not dropped:
                self.host.tell("error", error)
        elif job.done is not None:
            try:
                job.done(result)
            except MassImageError as failure:
                self.host.tell("error", failure)


class _WindowFirst:
    """Has Python change threads often, and put off full garbage collections, while any job runs.

    The window lets go of the interpreter hundreds of times as it draws. Beside a job that is
    Python code, it would wait 5 ms to get it back each time, and far longer for a collection.
    """

    def __init__(self) -> None:
        self._lock, self._count = threading.Lock(), 0
        self._usual = sys.getswitchinterval(), gc.get_threshold()

    def __enter__(self) -> None:
        with self._lock:
            if not self._count:
                interval, thresholds = self._usual = sys.getswitchinterval(), gc.get_threshold()
                sys.setswitchinterval(min(interval, _SWITCH_SECONDS))
                gc.set_threshold(*thresholds[:2], 2**30)
            self._count += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._count -= 1
            if not self._count:
                sys.setswitchinterval(self._usual[0])
                gc.set_threshold(*self._usual[1])


_window_first = _WindowFirst()


def on_a_thread(function: Callable[[], None]) -> threading.Thread:
    def run() -> None:
        with _window_first:
            function()

    (thread := threading.Thread(target=run, name="napari-mspix job")).start()
    return thread


def _is_exiting() -> bool:
    # Python waits for threads before it exits, and marks the main thread as ended first.
    return not threading.main_thread().is_alive()
