"""The progress of background work, and the buttons that cancel it and take it up again."""

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QHBoxLayout, QProgressBar, QPushButton, QWidget

from napari_mspix.plugin.host import plain
from napari_mspix.plugin.widgets.parts import note, unless_deleted
from napari_mspix.session.jobs import Job
from napari_mspix.session.workspace import Workspace

#: Quicker work is not shown, so that the bar does not blink during a drag.
_NOTICEABLE_SECONDS = 0.25


class JobStatus(QWidget):
    """Shows the newest job that has run for a noticeable time, or else that results are missing."""

    def __init__(self, space: Workspace) -> None:
        super().__init__()
        self._space = space
        self.title, self.bar = note(wrap=False), QProgressBar()
        self.cancel, self.resume = QPushButton("Cancel"), QPushButton("Update")
        self.resume.setToolTip("Read what was cancelled, or failed")
        self.title.setMinimumWidth(170)
        self.bar.setFixedWidth(70)
        self.bar.setTextVisible(False)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.title, self.bar, self.cancel, self.resume):
            layout.addWidget(widget)
        self.hide()
        self._timer = QTimer(self)
        self._timer.setInterval(100)
        self._timer.timeout.connect(self._refresh)
        space.jobs.changed.connect(self._refresh)
        space.changed.connect(self._refresh)
        self.cancel.clicked.connect(self._on_cancel)
        self.resume.clicked.connect(self._on_resume)
        QTimer.singleShot(0, self._refresh)  # until it has a parent, it would be a window

    @property
    def job(self) -> Job | None:
        slow = [job for job in self._space.jobs.active if job.age > _NOTICEABLE_SECONDS]
        return slow[-1] if slow else None

    def _refresh(self) -> None:
        job, current = self.job, self._space.current
        is_stopped = job is None and current is not None and bool(current.results.stopped)
        with unless_deleted():
            self.title.setText("Results are missing" if job is None else job.title)
            self.title.setToolTip(plain(self.title.text()))
            self.bar.setUpdatesEnabled(False)  # or it repaints at once, and the canvas with it
            self.bar.setValue(0 if job is None else int(100 * job.fraction))
            self.bar.setUpdatesEnabled(True)
            self.bar.setVisible(job is not None)
            self.cancel.setVisible(job is not None)
            self.resume.setVisible(is_stopped)
            self.setVisible(job is not None or is_stopped)
            if self._space.jobs.idle:
                self._timer.stop()
            elif not self._timer.isActive():
                self._timer.start()

    def _on_cancel(self) -> None:
        if (job := self.job) is not None:
            self._space.jobs.cancel(job.key[0], None if job.lane else job.key[1], job.lane)

    def _on_resume(self) -> None:
        if self._space.current is not None:
            self._space.current.resume()
