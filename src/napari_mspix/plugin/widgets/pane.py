"""A widget that shows the current image's document, and holds none of it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from magicgui import widgets
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QAbstractSpinBox, QBoxLayout, QComboBox, QLineEdit, QMenu, QWidget

from napari_mspix.model.errors import Cancelled, MassImageError
from napari_mspix.model.mz.ion import Shown
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.parts import Entries
from napari_mspix.plugin.widgets.table_view import TableView
from napari_mspix.session import ion_table
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.exports import Write

#: The key, in `Workspace.view`, of the name of the Analysis dock's open panel.
PANEL = "panel"


class Pane(QWidget):
    """While it can be seen, it is refreshed whenever what it has `watched` is another."""

    #: For a panel of the Analysis dock: the text of its button, and what to do in it.
    title = hint = ""

    def __init__(self, link: ViewerLink) -> None:
        super().__init__()
        self.link, self.space = link, link.workspace
        self._refreshing = False
        self._shown: object = None
        self._image: object = None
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
            # These were about what the user did before. A warning stays until it is closed.
            self.space.notices = [n for n in self.space.notices if n.level == "warning"]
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

    @staticmethod
    def is_for(exploration: Exploration | None) -> bool:
        """Return whether its button is worth its room."""
        return True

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

    def menu_button(self, text: str, entries: Entries | Callable[[Exploration], Entries]) -> Any:
        """Return a button with a menu, whose entries may depend on the work."""
        button, menu = widgets.PushButton(text=text), QMenu(self)
        button.native.setMenu(menu)
        button.native.setStyleSheet("padding-right: 16px")  # room for its arrow
        if callable(entries):
            menu.aboutToShow.connect(lambda: self._fill_menu(menu, entries))
        else:
            parts.fill_menu(menu, entries, self.action)
        return button

    def context_menu(self, view: QWidget, entries: Callable[[Exploration], Entries]) -> None:
        """Give a table or a list the menu that a right click on a row brings up."""
        menu = QMenu(view)
        menu.setObjectName("context menu")
        menu.aboutToShow.connect(lambda: self._fill_menu(menu, entries))
        view.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        view.customContextMenuRequested.connect(
            lambda at: menu.popup(getattr(view, "viewport", lambda: view)().mapToGlobal(at))
        )

    def ion_menu(self, table: TableView, window_at: Callable[[Exploration, int], Shown]) -> None:
        """Give a table of results the menu that keeps or ticks the ions of its selected rows."""

        def entries(exploration: Exploration) -> Entries:
            windows = {window_at(exploration, position) for position in table.selected()}
            rows = [row for row in ion_table.rows_of(exploration) if row.ion.window in windows]
            return {
                "Keep, in a colour": partial(ion_table.keep, rows=rows) if rows else None,
                "Tick only these": partial(ion_table.tick_only, rows=rows) if rows else None,
                "Copy the rows": (lambda _: table.copy()) if windows else None,
            }

        self.context_menu(table, entries)

    def go_to(self, panel: str) -> None:
        """Bring up a panel of the Analysis dock."""
        self.space.view[PANEL] = panel
        self.space.changed.emit()

    def _fill_menu(self, menu: QMenu, entries: Callable[[Exploration], Entries]) -> None:
        current = self.space.current
        parts.fill_menu(menu, {} if current is None else entries(current), self.action)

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

    @property
    def is_seen(self) -> bool:
        """Whether it is shown, or would be if its window were."""
        return self.isVisibleTo(self.window())

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self.follow()

    def follow(self) -> None:
        with parts.unless_deleted(), self._quietly():
            self.setEnabled((exploration := self.space.current) is not None)
            if exploration is None or not self.is_seen:
                if self._image is not (exploration and exploration.image):  # or it would stay open
                    self._shown = self._image = None
                    self.forget()
                return
            for show in self._bound:
                show(exploration)
            if (now := (exploration, self.watched(exploration))) != self._shown:
                self._shown, self._image = now, exploration.image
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
