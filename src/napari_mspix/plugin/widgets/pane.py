"""A widget that shows the current image's document, and holds none of it."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from magicgui import widgets
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QAbstractSpinBox, QBoxLayout, QComboBox, QLineEdit, QMenu, QWidget

from napari_mspix.model.errors import Cancelled, MassImageError
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.exports import Write


class Pane(QWidget):
    """It is refreshed whenever what it has `watched` is another than before."""

    def __init__(self, link: ViewerLink) -> None:
        super().__init__()
        self.link, self.space = link, link.workspace
        self._refreshing = False
        self._shown: object = None
        self._bound: list[Callable[[Exploration], None]] = []

    def watched(self, exploration: Exploration) -> object:
        """Return all that `refresh` shows."""
        return None

    def refresh(self, exploration: Exploration) -> None:
        """Show the exploration."""

    def forget(self) -> None:
        """Let go of the last image, since there is none now."""

    def action(self, function: Callable[..., object]) -> Callable[..., None]:
        """Return a slot that calls ``function(exploration)`` and shows any error."""

        def slot(*_: object) -> None:
            if self.space.current is None or self._refreshing:
                return
            self.space.notice = None  # it was about what the user did before
            try:
                function(self.space.current)
            except Cancelled:
                pass
            except MassImageError as error:
                self._shown = None  # the control may say what was refused
                self.space.tell("error", error)
            else:
                self.space.changed.emit()

        return slot

    def passing(self, function: Callable[..., object]) -> Callable[..., None]:
        """Return a slot that calls ``function(exploration, *arguments)`` and shows any error."""
        return lambda *arguments: self.action(lambda e: function(e, *arguments))()

    def bound(self, control: Any, setting: str, values: Sequence[Any] = ()) -> Any:
        """Make a control stand for a setting; a drop-down list's entries, for `values`."""

        def show(exploration: Exploration) -> None:
            value = getattr(exploration.document.settings, setting)
            if values:
                control.native.setCurrentIndex(values.index(value))
            elif control.value != value:
                is_number = hasattr(control, "min")
                control.value = min(max(value, control.min), control.max) if is_number else value

        def take(exploration: Exploration) -> None:
            value = values[control.native.currentIndex()] if values else control.value
            exploration.set(**{setting: value})

        self._bound.append(show)
        control.changed.connect(self.action(take))
        return control

    def button(self, text: str, tooltip: str, function: Callable[..., object]) -> Any:
        button = widgets.PushButton(text=text, tooltip=tooltip)
        button.changed.connect(self.action(function))
        return button

    def menu_button(self, text: str, entries: Mapping[str, Callable[..., object]]) -> Any:
        button, menu = widgets.PushButton(text=text), QMenu(self)
        for title, function in entries.items():
            menu.addAction(title, self.action(function))
        button.native.setMenu(menu)
        button.native.setStyleSheet("padding-right: 16px")  # room for its arrow
        return button

    def save(self, exploration: Exploration, ending: str, kinds: str, write: Write) -> None:
        """Ask for a file's name, and write it in the background."""
        if path := parts.ask_save_path(self, exploration.image.path, ending, kinds):
            self.space.write(path, write)

    def fill(self, *items: Any, margin: int = 4) -> None:
        """Lay out the pane from top to bottom, and follow the workspace from now on."""
        parts.arrange(self, QBoxLayout.Direction.TopToBottom, items, margin)
        keys: Any = _UndoKeys(self)
        for kind in (QComboBox, QAbstractSpinBox, QLineEdit):
            for editor in self.findChildren(kind):
                editor.installEventFilter(keys)
        self.space.changed.connect(self.follow)
        self.follow()

    def follow(self) -> None:
        with parts.unless_deleted(), self._quietly():
            self.setEnabled((exploration := self.space.current) is not None)
            if exploration is None:
                self._shown = None
                self.forget()
                return
            for show in self._bound:
                show(exploration)
            if (now := (exploration, self.watched(exploration))) != self._shown:
                self._shown = now
                self.refresh(exploration)

    @contextlib.contextmanager
    def _quietly(self) -> Iterator[None]:
        """Set controls without acting as if the user had."""
        before, self._refreshing = self._refreshing, True
        try:
            yield
        finally:
            self._refreshing = before


class _UndoKeys(QObject):
    """Takes Ctrl+Z from a control, which would keep it, unless text is being typed there."""

    def __init__(self, pane: Any) -> None:
        super().__init__(pane)
        self._space = pane.space

    def eventFilter(self, editor: Any, event: Any) -> bool:
        if event.type() != QEvent.Type.KeyPress:
            return False
        keys, is_text = Qt.KeyboardModifier, isinstance(editor, QLineEdit)
        if is_text and event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter):
            editor.setModified(False)
        if event.key() != Qt.Key.Key_Z or not event.modifiers() & keys.ControlModifier:
            return False
        if is_text and editor.isModified():
            return False
        self._space.redo() if event.modifiers() & keys.ShiftModifier else self._space.undo()
        return True
