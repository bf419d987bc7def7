"""Small pieces from which the docks are put together."""

import contextlib
import html
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QBoxLayout,
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QFormLayout,
    QLabel,
    QMenu,
    QSizePolicy,
    QWidget,
)

from napari_mspix.plugin.jobs import main_window, notifying
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.images import Viewer, unwrapped
from napari_mspix.plugin.layers.workspace import Workspace

#: In a `row` or `column`, this takes up the spare room.
STRETCH = object()


class Pane(QWidget):
    """A widget that shows the current exploration, and is refreshed when `aspects` change."""

    aspects: tuple[str, ...] = ()

    def __init__(self, space: Workspace) -> None:
        super().__init__()
        self.space = space
        self._refreshing = False
        space.switched.connect(self._on_switched)
        space.changed.connect(self._on_changed)

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        """Show the exploration. `aspect` is None when it is another one than before."""

    def action(self, function: Callable[..., object]) -> Callable[..., None]:
        """Return a slot that calls ``function(exploration)`` and shows any error."""

        def slot(*_: object) -> None:
            if self.space.current is not None and not self._refreshing:
                with notifying():
                    function(self.space.current)

        return slot

    def button(self, text: str, tooltip: str, function: Callable[..., object]) -> Any:
        button = widgets.PushButton(text=text, tooltip=tooltip)
        button.changed.connect(self.action(function))
        return button

    def menu_button(self, text: str, entries: dict[str, Callable[..., object]]) -> Any:
        button, menu = widgets.PushButton(text=text), QMenu(self)
        for title, function in entries.items():
            menu.addAction(title, self.action(function))
        button.native.setMenu(menu)
        button.native.setStyleSheet("padding-right: 16px")  # room for its arrow
        return button

    def passing(self, function: Callable[..., object]) -> Callable[..., None]:
        """Return a slot that calls ``function(exploration, *arguments)`` and shows any error."""
        return lambda *arguments: self.action(lambda e: function(e, *arguments))()

    def start(
        self,
        exploration: Exploration,
        title: str,
        work: Callable[..., Any],
        show: Callable[..., None],
    ) -> None:
        """Start a job whose result is shown only if the pane still shows the same image."""
        image = exploration.image

        def done(result: object) -> None:
            if self.space.current is exploration and exploration.image is image:
                with unless_deleted():
                    show(result)

        exploration.run(title, title, work, done)

    def fill(self, *items: Any, margin: int = 4) -> None:
        """Lay out the pane from top to bottom, and show the current exploration."""
        _arrange(self, QBoxLayout.Direction.TopToBottom, items, margin)
        self._on_switched()

    @contextlib.contextmanager
    def quietly(self) -> Iterator[None]:
        """Set controls without acting as if the user had."""
        before, self._refreshing = self._refreshing, True
        try:
            yield
        finally:
            self._refreshing = before

    def _on_switched(self) -> None:
        self._update(None)

    def _on_changed(self, aspect: str) -> None:
        if aspect == "axis" or aspect in self.aspects:
            self._update(None if aspect == "axis" else aspect)

    def _update(self, aspect: str | None) -> None:
        with unless_deleted(), self.quietly():
            self.setEnabled(self.space.current is not None)
            if self.space.current is not None:
                self.refresh(self.space.current, aspect)


class Form(QDialog):
    """A dialog of captioned controls, with OK and Cancel."""

    def __init__(self, title: str) -> None:
        super().__init__(main_window())
        self.setWindowTitle(title)
        self.setMinimumWidth(420)
        kinds = QDialogButtonBox.StandardButton
        buttons = QDialogButtonBox(kinds.Ok | kinds.Cancel)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        self._rows = QFormLayout(self)
        self._rows.addRow(buttons)

    def add(self, caption: str, control: Any) -> None:
        widget, last = getattr(control, "native", control), self._rows.rowCount() - 1
        self._rows.insertRow(last, caption, widget) if caption else self._rows.insertRow(
            last, widget
        )

    def ask(self) -> bool:
        """Show the dialog, and return whether it was accepted. Read its controls at once."""
        accepted = bool(self.exec())
        self.deleteLater()
        return accepted


def show_dock(viewer: Viewer, name: str) -> Any:
    """Show one of the plugin's docks, adding it if need be, and return its widget."""
    dock, widget = unwrapped(viewer).window.add_plugin_dock_widget("napari-mspix", name)
    dock.show()
    return widget


@contextlib.contextmanager
def unless_deleted() -> Iterator[None]:
    """Skip updating a widget whose dock was closed: Qt deletes it before Python lets go."""
    try:
        yield
    except RuntimeError as error:
        if "deleted" not in str(error):
            raise


def row(*items: Any) -> QWidget:
    """Return widgets, Qt's or magicgui's, and captions side by side."""
    return _arrange(QWidget(), QBoxLayout.Direction.LeftToRight, items, 0)


def column(*items: Any) -> QWidget:
    return _arrange(QWidget(), QBoxLayout.Direction.TopToBottom, items, 0)


def form(controls: dict[str, Any]) -> QWidget:
    """Return magicgui controls under one another, each with its caption."""
    widget = QWidget()
    layout = QFormLayout(widget)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setVerticalSpacing(3)
    for caption, control in controls.items():
        layout.addRow(caption, control.native)
    return widget


def note(text: str = "", wrap: bool = True) -> QLabel:
    """Return a label that shows any text as it is, and never widens its dock."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(wrap)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def heading(text: str) -> QLabel:
    label = QLabel(text)
    label.setStyleSheet("font-weight: bold; margin-top: 6px")
    return label


def number(value: float, low: float, high: float, step: float, tooltip: str = "") -> Any:
    """Return a box for a number, which reports a typed value only once it is complete."""
    kind: Any = widgets.SpinBox if isinstance(step, int) else widgets.FloatSpinBox
    box = kind(value=value, min=low, max=high, step=step, tooltip=tooltip)
    box.native.setKeyboardTracking(False)
    box.native.setStyleSheet("min-width: 56px")
    return box


def choice(choices: Sequence[Any] = (), tooltip: str = "", letters: int = 0) -> Any:
    """Return a drop-down list. With `letters`, long entries cannot widen it beyond that many."""
    box = widgets.ComboBox(choices=list(choices), tooltip=tooltip)
    if letters:
        box.native.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        box.native.setMinimumContentsLength(letters)
    return box


def set_choices(box: Any, names: Sequence[str], current: int | None = None) -> None:
    """Fill a drop-down list whose values are positions, keeping the choice if it is still there."""
    before = box.native.currentText()
    if current is None:
        current = list(names).index(before) if before in names else 0
    wanted = [(name, position) for position, name in enumerate(names)]
    if [box.native.itemText(k) for k in range(box.native.count())] != list(names):
        box.choices = []
        box.choices = wanted
    box.native.setCurrentIndex(current if names else -1)


def tooltip_text(text: str) -> str:
    """Return a tooltip that shows any text as it is."""
    return f"<p style='white-space:pre-wrap'>{html.escape(text)}</p>"


def ask_save_path(
    parent: QWidget, exploration: Exploration, ending: str, kinds: str
) -> Path | None:
    """Ask where to save, suggesting the image's name with `ending`. Qt confirms overwriting."""
    image = exploration.image
    folder = image.path.parent if image.path.is_absolute() else Path.home()
    dialog = QFileDialog(parent, "Save", str(folder / f"{image.path.stem}{ending}"), kinds)
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(ending[ending.index(".") + 1 :])
    if ";;" in kinds:  # a name without a suffix gets that of the chosen kind
        dialog.filterSelected.connect(
            lambda kind: dialog.setDefaultSuffix(kind.split("*.")[1][:-1])
        )
    path = Path(dialog.selectedFiles()[0]) if dialog.exec() else None
    dialog.deleteLater()
    return path


def ask_open_path(parent: QWidget, exploration: Exploration, kinds: str) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, "Open", str(exploration.image.path.parent), kinds)
    return Path(name) if name else None


def _arrange(parent: QWidget, direction: Any, items: Sequence[Any], margin: int) -> QWidget:
    layout = QBoxLayout(direction, parent)
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(4)
    for item in items:
        if item is STRETCH:
            layout.addStretch(1)
            continue
        widget, stretch = item if isinstance(item, tuple) else (item, 0)
        widget = QLabel(widget) if isinstance(widget, str) else getattr(widget, "native", widget)
        layout.addWidget(widget, stretch)
    return parent
