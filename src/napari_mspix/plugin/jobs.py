"""Work in the background, with progress and cancel, whose results arrive on the main thread."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from napari.utils import notifications
from qtpy.QtCore import QEventLoop, QObject, Qt, QThread, QTimer
from qtpy.QtCore import Signal as _Signal
from qtpy.QtWidgets import QApplication, QMainWindow, QProgressDialog, QWidget

from napari_mspix.model.errors import Cancelled, MassImageError, recorded_warnings, repeat_warning
from napari_mspix.model.progress import Progress

Result = TypeVar("Result")
Signal: Any = _Signal  # PyQt's stubs demand an argument that is optional

#: While a drag goes on, work this quick is left to finish, or nothing would ever be shown.
_PATIENCE_SECONDS = 0.3


@dataclass(eq=False)
class Job:
    """One piece of work. `key` is its owner and its kind; a newer job with that key replaces it."""

    key: tuple[object, Hashable]
    title: str
    work: Callable[[Progress], Any]
    done: Callable[[Any], object] | None = None
    #: Whether a result is worth showing although a newer request is waiting.
    live: bool = False
    fraction: float = 0.0
    started: float = 0.0
    cancelled: bool = False
    replaced: bool = False
    result: Any = None
    error: BaseException | None = None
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

    def _report(self, fraction: float) -> None:
        self.fraction = fraction
        outdated = self.replaced and fraction < 0.8 and self.age > _PATIENCE_SECONDS
        # Python waits for threads before it exits, and marks the main thread as ended first.
        if self.cancelled or outdated or not threading.main_thread().is_alive():
            raise Cancelled


class Jobs(QObject):
    """The jobs of one viewer. For each key, one runs and at most one, the newest, waits."""

    changed = Signal()
    _finished = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self._running: dict[Hashable, Job] = {}
        self._waiting: dict[Hashable, Job] = {}
        self._finished.connect(self._on_finished, Qt.ConnectionType.QueuedConnection)

    @property
    def idle(self) -> bool:
        return not self._running

    @property
    def active(self) -> list[Job]:
        return [job for job in self._running.values() if not job.cancelled]

    def submit(
        self,
        key: tuple[object, Hashable],
        title: str,
        work: Callable[[Progress], Result],
        done: Callable[[Result], object] | None = None,
        *,
        live: bool = False,
    ) -> None:
        """Run ``work(progress)`` on a thread, then ``done(result)`` on this one."""
        job = Job(key, title, work, done, live)
        if (running := self._running.get(key)) is None:
            self._start(job)
        else:
            self._waiting[key] = job
            running.replaced = True
            running.cancelled |= not (running.live and live)

    def cancel(self, owner: object = None, kind: Hashable = None) -> None:
        """Stop jobs and drop their results: all, or an owner's, or one kind of an owner's."""
        for key, job in self._running.items():
            if owner in (None, job.key[0]) and kind in (None, job.key[1]):
                job.cancelled = True
                self._waiting.pop(key, None)
        self.changed.emit()

    def wait(self) -> None:
        """Run the event loop until no job has run for a few frames; a redraw may start one."""
        quiet = 0
        while quiet < 3:
            loop = QEventLoop()
            QTimer.singleShot(30, loop.quit)
            loop.exec()
            quiet = quiet + 1 if self.idle else 0

    def _start(self, job: Job) -> None:
        def run() -> None:
            _yield_to_the_window()
            job.run()
            with contextlib.suppress(RuntimeError):  # Qt is gone if napari has closed
                self._finished.emit(job)

        self._running[job.key], job.started = job, time.monotonic()
        threading.Thread(target=run, name="napari-mspix job").start()
        # Tiles are requested while the canvas paints, and a progress bar repaints the window.
        QTimer.singleShot(0, self._announce)

    def _announce(self) -> None:
        self.changed.emit()

    def _on_finished(self, job: Job) -> None:
        try:
            self._deliver(job)
        finally:
            # Only now, so that showing a result need not share the interpreter with a worker.
            del self._running[job.key]
            if (following := self._waiting.pop(job.key, None)) is not None:
                self._start(following)
            self.changed.emit()

    @staticmethod
    def _deliver(job: Job) -> None:
        result, error, job.result, job.error = job.result, job.error, None, None
        if not (job.cancelled or isinstance(error, Cancelled)):
            for text in job.warnings:
                notifications.show_warning(_cause_first(text))
            if error is not None:
                notify_error(error)
            elif job.done is not None:
                with notifying():
                    job.done(result)


def _yield_to_the_window() -> None:
    """Lower this thread's priority; on Linux, threads that it starts inherit that."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 10)


def wait_for(title: str, work: Callable[[Progress], Result]) -> Result:
    """Return ``work(progress)``, for a reader or writer, which napari expects to wait.

    If it takes long, a dialog shows the progress and keeps the window alive. Its Cancel button
    raises `Cancelled`.
    """
    job = Job((None, None), title, work)
    if QApplication.instance() is None or threading.current_thread() is not threading.main_thread():
        return work(lambda fraction: None)
    thread = threading.Thread(target=job.run, name="napari-mspix job")
    thread.start()
    try:
        thread.join(_PATIENCE_SECONDS)
        if thread.is_alive():
            _show_progress(job, thread)
    finally:
        job.cancelled = True
        thread.join()
    for text in job.warnings:
        if user_is_present():
            notifications.show_warning(_cause_first(text))
        else:
            repeat_warning(plain(text))
    if job.error is not None:
        raise job.error
    result: Result = job.result
    return result


def _show_progress(job: Job, thread: threading.Thread) -> None:
    dialog = QProgressDialog(plain(job.title), "Cancel", 0, 1000, main_window())
    dialog.setWindowTitle("napari-mspix")
    dialog.setWindowModality(Qt.WindowModality.ApplicationModal)
    dialog.setMinimumWidth(360)
    loop, timer = QEventLoop(), QTimer()

    def poll() -> None:
        job.cancelled = dialog.wasCanceled()
        if not thread.is_alive():
            loop.quit()
        elif not job.cancelled:
            dialog.setValue(int(job.fraction * 999))

    timer.timeout.connect(poll)
    timer.start(30)
    dialog.show()
    loop.exec()
    timer.stop()
    dialog.close()
    dialog.deleteLater()


def main_window() -> QWidget | None:
    """Return a parent that gives a dialog napari's theme. After a drop, no window is active."""
    windows = [QApplication.activeWindow(), *QApplication.topLevelWidgets()]
    return next((w for w in windows if isinstance(w, QMainWindow) and w.isVisible()), None)


def user_is_present() -> bool:
    """Return whether this call comes from the running application, and not from a script."""
    thread: Any = QThread.currentThread()
    return QApplication.instance() is not None and bool(thread.loopLevel())


@contextlib.contextmanager
def notifying() -> Iterator[None]:
    """Show an error about a file or an argument as a notification, without a traceback."""
    try:
        yield
    except MassImageError as error:
        notify_error(error)


def notify_error(error: BaseException) -> None:
    if isinstance(error, MassImageError):
        notifications.show_error(_cause_first(str(error)))
    else:
        notifications.notification_manager.receive_error(type(error), error, error.__traceback__)


def _cause_first(text: str) -> str:
    """Move a message's leading path to its end, as a notification shows only a few words."""
    path, colon, cause = text.partition(": ")
    return plain(f"{cause}\n{path}" if colon and Path(path).is_absolute() else text)


def plain(text: str) -> str:
    """Return text that Qt cannot take for markup, for labels whose format is not ours to set."""
    return text.replace("<", "<\N{ZERO WIDTH SPACE}").replace("&lt;", "&\N{ZERO WIDTH SPACE}lt;")
