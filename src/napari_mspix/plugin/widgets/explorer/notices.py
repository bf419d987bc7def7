"""The last message in full, and the offers of unsaved work, a study and a refused step."""

import time
from collections.abc import Callable

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QBoxLayout, QLabel, QPushButton, QWidget

from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.widgets import parts
from napari_mspix.session import studies
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.workspace import Workspace

_COLORS = {"info": "#35c48d", "warning": "#e3b617", "error": "#f2594b", "offer": "#5aa9ff"}


class Notices(QWidget):
    """napari's own notifications show a few words, for a few seconds."""

    def __init__(self, space: Workspace) -> None:
        super().__init__()
        self._space = space
        self.message, self.offer = parts.note(), parts.note()
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.dismiss = QPushButton("Close")
        self.restore, self.discard = QPushButton("Restore"), QPushButton("Discard")
        self._message_row = parts.row((self.message, 1), self.dismiss)
        self._offer_row = parts.row((self.offer, 1), self.restore, self.discard)
        self.question = parts.note()
        self.combine, self.keep_apart = QPushButton("Combine"), QPushButton("Keep apart")
        self._study_row = parts.row((self.question, 1), self.combine, self.keep_apart)
        self.combine.clicked.connect(lambda: self._answer_study(True))
        self.keep_apart.clicked.connect(lambda: self._answer_study(False))
        self.objection = parts.note()
        self.insist, self.accept = QPushButton("Keep anyway"), QPushButton("Close")
        self._objection_row = parts.row((self.objection, 1), self.insist, self.accept)
        self.insist.clicked.connect(lambda: self._answer(lambda e: e.answer_objection(True)))
        self.accept.clicked.connect(lambda: self._answer(lambda e: e.answer_objection(False)))
        rows = self._offer_row, self._study_row, self._objection_row, self._message_row
        parts.arrange(self, QBoxLayout.Direction.TopToBottom, rows, 0)
        self.dismiss.clicked.connect(lambda: space.dismiss())
        self.restore.clicked.connect(lambda: self._answer(space.recover))
        self.discard.clicked.connect(lambda: self._answer(space.decline))
        space.changed.connect(self.follow)

    def follow(self) -> None:
        notice, current = self._space.notice, self._space.current
        offer = None if current is None else self._space.offer(current)
        count = len(self._space.explorations) * self._space.offers_study
        with parts.unless_deleted():
            text = f"Combine these {count} images into a study, with one scale and one table?"
            _show(self.question, "offer", text)
            self._study_row.setVisible(count > 1)
            if notice is not None:
                _show(self.message, *notice)
            if offer is not None:
                when = time.strftime("%Y-%m-%d at %H:%M", time.localtime(offer.time))
                _show(self.offer, "offer", f"This image has unsaved work, from {when}.")
            if objection := current and current.objection:
                _show(self.objection, "warning", objection[0])
            self._objection_row.setVisible(bool(objection))
            self._message_row.setVisible(notice is not None)
            self._offer_row.setVisible(offer is not None)
            self.setVisible(bool(notice or offer or objection) or count > 1)

    def _answer_study(self, is_wanted: bool) -> None:
        space, self._space.offers_study = self._space, False
        try:
            if is_wanted:
                studies.combine(space, space.explorations)
        except MassImageError as error:
            space.tell("error", error)
        space.changed.emit()

    def _answer(self, answer: Callable[[Exploration], None]) -> None:
        if self._space.current is not None:
            answer(self._space.current)


def _show(label: QLabel, level: str, text: str) -> None:
    if label.text() != text:
        label.setText(text)
        label.setStyleSheet(f"border-left: 4px solid {_COLORS[level]}; padding-left: 4px")
