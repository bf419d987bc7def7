"""The one place for messages, questions and progress. It keeps its size whatever it says."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QBoxLayout, QFrame, QPlainTextEdit, QProgressBar, QPushButton, QWidget

from napari_mspix.engine.image import doubts_about
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.host import cause_first
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import PANEL
from napari_mspix.processing.plane_alignment import AlignPlanes
from napari_mspix.session import binning, correcting, flight_times, studies
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.jobs import Job
from napari_mspix.session.workspace import Workspace

COLORS = {"info": "#35c48d", "warning": "#e3b617", "error": "#f2594b", "offer": "#5aa9ff"}
#: Quicker work is not shown, so that the bar does not blink during a drag.
_NOTICEABLE_SECONDS = 0.25
#: Whatever repaints has the whole window put together again, which is slow without a graphics card.
_TICK_MILLISECONDS = 400
_ASKED = "asked about flight times"


def show_texts(title: str, texts: Iterable[str]) -> None:
    dialog, box = parts.Form(title, "Close", can_cancel=False), QPlainTextEdit("\n\n".join(texts))
    box.setReadOnly(True)
    dialog.add("", box)
    dialog.resize(640, 360)
    dialog.ask()


class _Message(NamedTuple):
    level: str
    text: str
    answers: dict[str, Callable[[], object]]


class Messages(QWidget):
    """An error comes first, then a question, then other messages, and else the panel's hint."""

    def __init__(self, space: Workspace) -> None:
        super().__init__()
        self._space, self._hint = space, ""
        self._message = _Message("", "", {})
        self.text, self.title, self._stripe = parts.Note(lines=3), parts.note(wrap=False), QFrame()
        self._stripe.setFixedWidth(4)
        self.bar, self.cancel, self.resume = (
            QProgressBar(),
            QPushButton("Cancel"),
            QPushButton("Update"),
        )
        self.resume.setToolTip("Read what was cancelled, or failed")
        self.bar.setFixedWidth(50)
        self.bar.setTextVisible(False)
        self.answers = [QPushButton() for _ in range(2)]
        for number, button in enumerate(self.answers):
            button.clicked.connect(partial(self._answer, number))
        last = parts.row(self.cancel, self.resume, self.bar, (self.title, 1), *self.answers)
        last.setFixedHeight(24)
        items = self._stripe, (parts.column(self.text, last), 1)
        parts.arrange(self, QBoxLayout.Direction.LeftToRight, items, 0)
        self._timer = QTimer(self)
        self._timer.setInterval(_TICK_MILLISECONDS)
        self._timer.timeout.connect(self._show_job)
        self.cancel.clicked.connect(self._on_cancel)
        self.resume.clicked.connect(self._on_resume)
        space.shows_notices = self._is_shown
        space.jobs.changed.connect(self._show_job)
        space.changed.connect(self._follow)
        self._follow()

    @property
    def job(self) -> Job | None:
        slow = [job for job in self._space.jobs.active if job.age > _NOTICEABLE_SECONDS]
        return slow[-1] if slow else None

    def set_hint(self, hint: str) -> None:
        if hint != self._hint:
            self._hint = hint
            self._follow()

    def _is_shown(self) -> bool:
        with parts.unless_deleted():
            return self.isVisible()
        return False

    def _first(self) -> _Message:
        space, current = self._space, self._space.current
        told = None
        if notices := space.notices:
            last = max(reversed(notices), key=lambda n: ("info", "warning", "error").index(n.level))
            more = f"All {len(notices)}…" if len(notices) > 1 else "More…"
            text = cause_first(last.text, briefly=True)
            told = _Message(last.level, text, {more: self._show_all, "Close": space.dismiss})
            if last.level == "error":
                return told
            if AlignPlanes().settles(last.text) and (drifting := self._named_in(last.text)):
                align = partial(self._align, drifting, last.text)
                told = told._replace(answers={"Align planes": align, "Close": space.dismiss})
        if current is not None and (objection := current.objection) is not None:
            yes, no = (partial(current.answer_objection, answer) for answer in (True, False))
            return _Message(
                "warning", objection.reason, {objection.answer: yes, objection.other: no}
            )
        if told is not None and told.level == "warning":
            return told
        if current is not None and (offer := space.offer(current)) is not None:
            when = time.strftime("%Y-%m-%d at %H:%M", time.localtime(offer.time))
            answers = {
                "Restore": partial(space.recover, current),
                "Discard": partial(space.decline, current),
            }
            return _Message("offer", f"This image has unsaved work, from {when}.", dict(answers))
        if (count := len(space.explorations) * space.offers_study) > 1:
            text = f"Combine these {count} images into a study, with one scale and one table?"
            yes, no = (partial(self._answer_study, answer) for answer in (True, False))
            return _Message("offer", text, {"Combine": yes, "Keep apart": no})
        is_raw = (
            current
            and current.image.axis.kind == "time"
            and not current.document.settings.known_peaks
        )
        if current and is_raw and told is None and space.view.get(_ASKED) != current.slot:
            text = "The axis is flight time. Calibrate it by common ions, such as Na and K?"
            yes, no = (partial(self._answer_time, current, answer) for answer in (True, False))
            return _Message("offer", text, {"Look for them": yes, "Close": no})
        if told is None and current is not None and (bins := current.bin_offer) is not None:
            no = partial(binning.decline, current)
            return _Message("offer", bins.reason, {bins.answer: bins.act, "No": no})
        return told or _Message("", self._hint, {})

    def _follow(self) -> None:
        with parts.unless_deleted():
            before, self._message = self._message, self._first()
            level, text, answers = self._message
            if level != before.level:
                self._stripe.setStyleSheet(f"background: {COLORS.get(level, 'transparent')}")
            self.text.setText(text)
            for button, title in zip(self.answers, [*answers, "", ""], strict=False):
                button.setText(title)
                button.setVisible(bool(title))
            self._show_job()

    def _show_job(self) -> None:
        job, current = self.job, self._space.current
        is_stopped = job is None and current is not None and bool(current.results.stopped)
        with parts.unless_deleted():
            self.title.setText(job.title if job else "Results are missing" * is_stopped)
            if self.bar.value() != (value := 0 if job is None else int(100 * job.fraction)):
                self.bar.setUpdatesEnabled(False)  # or it repaints at once, and the canvas with it
                self.bar.setValue(value)
                self.bar.setUpdatesEnabled(True)
            self.bar.setVisible(job is not None)
            self.cancel.setVisible(job is not None)
            self.resume.setVisible(is_stopped)
            if self._space.jobs.idle:
                self._timer.stop()
            elif not self._timer.isActive():
                self._timer.start()

    def _answer(self, number: int, *_: object) -> None:
        try:
            list(self._message.answers.values())[number]()
        except MassImageError as error:
            self._space.tell("error", error)

    def _named_in(self, text: str) -> Exploration | None:
        """Return the open image that has a warning of its own, the newest first."""
        for exploration in reversed(self._space.explorations):
            if any(text.endswith(doubt) for doubt in doubts_about(exploration.image)):
                return exploration
        return None

    def _align(self, exploration: Exploration, warning: str) -> None:
        correcting.set_step(exploration, AlignPlanes())
        self._space.dismiss([warning])

    def _answer_study(self, is_wanted: bool) -> None:
        space, self._space.offers_study = self._space, False
        if is_wanted:
            space.view[PANEL] = "sections"
            studies.combine(space, space.explorations)
        space.changed.emit()

    def _answer_time(self, exploration: Exploration, is_wanted: bool) -> None:
        self._space.view[_ASKED] = exploration.slot
        if is_wanted:
            self._space.view[PANEL] = "calibration"
            flight_times.suggest(exploration)
        self._space.changed.emit()

    def _show_all(self) -> None:
        show_texts("Messages, the newest first", [n.text for n in reversed(self._space.log)])

    def _on_resume(self) -> None:
        if self._space.current is not None:
            self._space.current.resume()

    def _on_cancel(self) -> None:
        if (job := self.job) is not None:
            self._space.jobs.cancel(job.key[0], None if job.lane else job.key[1], job.lane)
