"""The progress of background work, and the button that cancels it."""

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QHBoxLayout, QProgressBar, QPushButton, QWidget

from napari_mspix.plugin.jobs import Job, Jobs
from napari_mspix.plugin.widgets.parts import note

#: Quicker work is not shown, so that the bar does not blink during a drag.
_NOTICEABLE_SECONDS = 0.25


class JobStatus(QWidget):
    """Shows the newest job that has been running for a noticeable time."""

    def __init__(self, jobs: Jobs) -> None:
        super().__init__()
        self._jobs = jobs
        self.job: Job | None = None
        self.title, self.bar, self.cancel = note(wrap=False), QProgressBar(), QPushButton("Cancel")
        self.title.setMinimumWidth(150)
        self.bar.setFixedWidth(70)
        self.bar.setTextVisible(False)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.title, self.bar, self.cancel):
            layout.addWidget(widget)
        self.hide()
        self._timer = QTimer(self)
        self._timer.setInterval(100)
        self._timer.timeout.connect(self._refresh)
        jobs.changed.connect(self._refresh)
        self.cancel.clicked.connect(self._on_cancel)
        self._refresh()

    def _refresh(self) -> None:
        slow = [job for job in self._jobs.active if job.age > _NOTICEABLE_SECONDS]
        self.job = slow[-1] if slow else None
        self.setVisible(self.job is not None)
        if self.job is not None:
            self.title.setText(self.job.title)
            self.bar.setValue(int(100 * self.job.fraction))
        if self._jobs.idle:
            self._timer.stop()
        elif not self._timer.isActive():
            self._timer.start()

    def _on_cancel(self) -> None:
        if self.job is not None:
            self._jobs.cancel(*self.job.key)
