"""What the plugin takes from the application: its main thread, dialogs and notifications."""

import contextlib
import threading
import time
import traceback
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar

from napari.utils import notifications
from qtpy.QtCore import QEventLoop, QObject, Qt, QThread, QTimer
from qtpy.QtCore import Signal as _Signal
from qtpy.QtWidgets import (
    QApplication,
    QDockWidget,
    QFileDialog,
    QMainWindow,
    QMessageBox,
    QProgressDialog,
    QWidget,
)

from napari_mspix.model.errors import Cancelled, MassImageError, repeat_warning
from napari_mspix.model.progress import Progress
from napari_mspix.session.jobs import GRACE_SECONDS, PATIENCE_SECONDS, Host, Job, on_a_thread

Result = TypeVar("Result")
Signal: Any = _Signal  # PyQt's stubs demand an argument that is optional


class QtHost(QObject):
    """The `Host` of a window."""

    _posted = Signal(object, float)

    def __init__(self) -> None:
        super().__init__()
        #: Calls that were posted for at once, and have not been made yet.
        self.pending: list[object] = []
        self._posted.connect(self._on_posted, Qt.ConnectionType.QueuedConnection)

    def post(self, function: Callable[[], object], seconds: float = 0) -> None:
        self.pending.append(function)
        with contextlib.suppress(RuntimeError):  # Qt is gone if napari has closed
            self._posted.emit(function, float(seconds))

    def tell(
        self, level: Literal["info", "warning", "error"], message: str | BaseException
    ) -> None:
        if isinstance(message, BaseException):
            notify_error(message)
        else:
            getattr(notifications, f"show_{level}")(plain(cause_first(message)))

    def _on_posted(self, function: Callable[[], object], seconds: float) -> None:
        self.pending.remove(function)
        if seconds:
            timer = QTimer(self)  # as a child, it cannot outlive the viewer
            timer.setSingleShot(True)
            timer.timeout.connect(function)
            timer.timeout.connect(timer.deleteLater)
            timer.start(round(1000 * seconds))
        else:
            function()


def insist_on_quitting() -> None:
    """Make sure that the application ends, once its last window has closed.

    Qt forgets to quit if a window is shown first, and napari shows one for a moment whenever a
    layer is added, as a job that has just finished may do.
    """

    def quit_unless_needed() -> None:
        is_shown = any(window.isVisible() for window in QApplication.topLevelWidgets())
        if QApplication.quitOnLastWindowClosed() and not is_shown:
            QApplication.quit()

    QTimer.singleShot(200, quit_unless_needed)


def run_until(is_done: Callable[[], bool], frames: int = 1) -> None:
    """Run the event loop until something has held for some frames."""
    held = 0
    while held < frames:
        loop = QEventLoop()
        QTimer.singleShot(30, loop.quit)
        loop.exec()
        held = held + 1 if is_done() else 0


def wait_for(
    title: str,
    work: Callable[[Progress], Result],
    host: Host | None = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> Result:
    """Return ``work(progress)``, for a reader or writer, which napari expects to wait.

    If it takes long, a dialog shows the progress and keeps the window alive. Its Cancel button
    raises `Cancelled`. A user sees its warnings, through `host` if there is one. Unless it ends
    at once, this thread does `meanwhile`.
    """
    job = Job((None, None), title, work)
    if QApplication.instance() is None or threading.current_thread() is not threading.main_thread():
        return work(lambda fraction: None)
    thread, job.started = on_a_thread(job.run), time.monotonic()
    try:
        thread.join(GRACE_SECONDS)
        if thread.is_alive():
            meanwhile()
        thread.join(PATIENCE_SECONDS - job.age)
        if thread.is_alive():
            _show_progress(job, thread)
    finally:
        job.cancelled = True
        thread.join()
    for text in job.warnings:
        if user_is_present():
            (host or QtHost()).tell("warning", text)
        else:
            repeat_warning(plain(text))
    if job.error is not None:
        raise job.error
    result: Result = job.result
    return result


def progress_dialog(title: str) -> QProgressDialog:
    """Show a bar from 0 to 1,000, with a Cancel button."""
    dialog = QProgressDialog(plain(title), "Cancel", 0, 1000, main_window())
    dialog.setWindowTitle("napari-mspix")
    dialog.setWindowModality(Qt.WindowModality.ApplicationModal)
    dialog.setMinimumWidth(360)
    dialog.show()
    return dialog


def _show_progress(job: Job, thread: threading.Thread) -> None:
    dialog = progress_dialog(job.title)
    loop, timer, due = QEventLoop(), QTimer(), 0.0

    def poll() -> None:
        nonlocal due
        job.cancelled = dialog.wasCanceled()
        if not thread.is_alive():
            loop.quit()
        elif not job.cancelled and time.monotonic() > due:
            dialog.setValue(int(job.fraction * 999))
            due = time.monotonic() + 0.2

    timer.timeout.connect(poll)
    timer.start(30)
    loop.exec()
    timer.stop()
    dialog.close()
    dialog.deleteLater()


def main_window() -> QWidget | None:
    """Return a parent that gives a dialog napari's theme. After a drop, no window is active."""
    windows = [QApplication.activeWindow(), *QApplication.topLevelWidgets()]
    return next((w for w in windows if isinstance(w, QMainWindow) and w.isVisible()), None)


def user_is_present() -> bool:
    """Return whether this call comes from the running application, and not from a script.

    Code that calls ``viewer.open`` is a script too, in a console or in another plugin.
    """
    thread: Any = QThread.currentThread()
    if QApplication.instance() is None or not thread.loopLevel():
        return False
    is_opening = False
    for frame, _ in traceback.walk_stack(None):
        module = str(frame.f_globals.get("__name__"))
        if module.startswith("napari._qt"):
            return True
        if is_opening and module.partition(".")[0] not in ("napari", "contextlib"):
            return False
        is_opening |= module.startswith("napari.components") and frame.f_code.co_name == "open"
    return True


def ask_for_missing(lost: Path, section: str | None, near: Path, can_go_on: bool) -> Path | None:
    """Return where a file is now, or None to go on without it. Cancel raises `Cancelled`."""
    whose = "A file of this work" if section is None else f"The file of the section {section}"
    box, roles = QMessageBox(main_window()), QMessageBox.ButtonRole
    box.setWindowTitle("napari-mspix")
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(f"{whose} is missing:\n{lost}")
    file, folder = (box.addButton(f"Find {kind}…", roles.ActionRole) for kind in ("file", "folder"))
    without = box.addButton("Go on without it", roles.ActionRole) if can_go_on else box
    box.addButton(QMessageBox.StandardButton.Cancel)
    try:
        while True:
            box.exec()
            if (chosen := box.clickedButton()) is without:
                return None
            if chosen is file:
                name = QFileDialog.getOpenFileName(box, f"Find {lost.name}", str(near))[0]
            elif chosen is folder:  # the image may be one, or lie in one
                name = QFileDialog.getExistingDirectory(box, f"Find {lost.name}", str(near))
            else:
                raise Cancelled
            if name:
                return inside if (inside := Path(name) / lost.name).exists() else Path(name)
    finally:
        box.deleteLater()


def ask_which(question: str, answers: list[str]) -> str:
    """Return the text of the button that was pressed. Cancel raises `Cancelled`."""
    box = QMessageBox(main_window())
    box.setWindowTitle("napari-mspix")
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(question)
    buttons = {box.addButton(text, QMessageBox.ButtonRole.AcceptRole): text for text in answers}
    box.addButton(QMessageBox.StandardButton.Cancel)
    box.exec()
    box.deleteLater()
    for button, text in buttons.items():
        if button is box.clickedButton():
            return text
    raise Cancelled


def guard_removals(viewer: Any) -> None:
    """Keep napari from crashing after a layer is removed.

    It then frees that layer's OpenGL objects, in whichever context happens to be current. Were
    these names to change, napari would only be as it is without us.
    """
    with contextlib.suppress(AttributeError):
        canvas = viewer.window._qt_viewer.canvas._scene_canvas
        context, reference = canvas.context, weakref.ref(canvas)
        finish = weakref.WeakMethod(context.finish)

        def finish_in_own_context() -> None:
            if (own := reference()) is not None and (bound := finish()) is not None:
                own.set_current()
                bound()

        context.finish = finish_in_own_context


def is_mouse_down() -> bool:
    return QApplication.mouseButtons() != Qt.MouseButton.NoButton


def show_dock(viewer: Any, name: str) -> Any:
    """Show one of the plugin's docks, adding it if need be, and return its widget."""
    dock, widget = viewer.window.add_plugin_dock_widget("napari-mspix", name)
    dock.show()
    return widget


def dock_of(widget: QWidget) -> tuple[QDockWidget, QMainWindow] | None:
    """Return the dock that a widget lies in, and that dock's window."""
    dock: Any = widget
    while dock is not None and not isinstance(dock, QDockWidget):
        dock = dock.parentWidget()
    if dock is None or not isinstance(window := dock.parentWidget(), QMainWindow):
        return None
    return dock, window


def show_layer_docks(inside: QWidget, is_shown: bool | None) -> None:
    """Show or hide napari's layer controls and list, in a dock's window. None turns them over."""
    docks = found[1].findChildren(QDockWidget) if (found := dock_of(inside)) else []
    docks = [dock for dock in docks if dock.objectName() in ("layer controls", "layer list")]
    is_shown = any(dock.isHidden() for dock in docks) if is_shown is None else is_shown
    for dock in docks:
        dock.setVisible(is_shown)


def notify_error(error: BaseException) -> None:
    if isinstance(error, MassImageError):
        notifications.show_error(plain(cause_first(str(error))))
    else:
        notifications.notification_manager.receive_error(type(error), error, error.__traceback__)


def cause_first(text: str, briefly: bool = False) -> str:
    """Move a message's leading path to its end or, `briefly`, leave out that path's folders."""
    path, colon, cause = text.partition(": ")
    if not (colon and Path(path).is_absolute()):
        return text
    return f"{Path(path).name}: {cause}" if briefly else f"{cause}\n{path}"


def plain(text: str) -> str:
    """Return text that Qt cannot take for markup, for labels whose format is not ours to set."""
    return text.replace("<", "<\N{ZERO WIDTH SPACE}").replace("&lt;", "&\N{ZERO WIDTH SPACE}lt;")
