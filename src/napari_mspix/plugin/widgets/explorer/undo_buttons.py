"""Undo and Redo, each with the name of its change."""

from qtpy.QtCore import Qt
from qtpy.QtGui import QResizeEvent
from qtpy.QtWidgets import QBoxLayout, QPushButton, QSizePolicy, QWidget

from napari_mspix.plugin.widgets import parts
from napari_mspix.session.workspace import Workspace


class UndoButtons(QWidget):
    """They keep their size whatever they say, so that neither moves from under the mouse."""

    def __init__(self, space: Workspace) -> None:
        super().__init__()
        self._space, self.undo, self.redo = space, QPushButton(), QPushButton()
        for button in (self.undo, self.redo):
            button.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.undo.clicked.connect(lambda: space.undo())
        self.redo.clicked.connect(lambda: space.redo())
        parts.arrange(self, QBoxLayout.Direction.LeftToRight, ((self.undo, 1), (self.redo, 1)), 0)
        self._shown: object = None
        space.changed.connect(self._follow)
        self._follow()

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self._follow()

    def _follow(self) -> None:
        with parts.unless_deleted():
            changes = [self._space.history.next(is_undo) for is_undo in (True, False)]
            titles = [change and change.title for change in changes]
            if self._shown == (titles, self.width()):
                return
            self._shown = titles, self.width()
            buttons = (self.undo, "Undo", "Ctrl+Z"), (self.redo, "Redo", "Ctrl+Shift+Z")
            for (button, verb, keys), title in zip(buttons, titles, strict=True):
                text, room = f"{verb} {title or ''}".strip(), self.width() // 2 - 16
                short = button.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, room)
                button.setText(short.replace("&", "&&"))
                button.setToolTip(parts.tooltip_text(f"{text} ({keys})"))
                button.setEnabled(title is not None)
