"""Small pieces from which the docks are put together."""

import contextlib
import html
from collections.abc import Iterator, Sequence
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
    QSizePolicy,
    QWidget,
)

from napari_mspix.plugin.host import main_window

#: In a `row` or `column`, this takes up the spare room.
STRETCH = object()


class Form(QDialog):
    """A dialog of captioned controls, with OK and Cancel."""

    def __init__(self, title: str, accept: str = "OK") -> None:
        super().__init__(main_window())
        self.setWindowTitle(title)
        self.setMinimumWidth(420)
        kinds = QDialogButtonBox.StandardButton
        buttons: Any = QDialogButtonBox(kinds.Ok | kinds.Cancel)
        buttons.button(kinds.Ok).setText(accept)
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
    return arrange(QWidget(), QBoxLayout.Direction.LeftToRight, items, 0)


def column(*items: Any) -> QWidget:
    return arrange(QWidget(), QBoxLayout.Direction.TopToBottom, items, 0)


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
        # As a function, or magicgui would empty the list again when its dock is moved.
        box.choices = lambda _: wanted
    box.native.setCurrentIndex(current if names else -1)


def remember_page(pages: Any, view: dict[str, Any], name: str) -> None:
    """Have tabs or a drop-down list open where the last such widget was left."""
    pages.setCurrentIndex(view.get(name, 0))
    is_list = isinstance(pages, QComboBox)
    changed = pages.currentIndexChanged if is_list else pages.currentChanged
    # A widget that is being deleted loses its pages one by one.
    changed.connect(lambda index: pages.isVisible() and view.update({name: index}))


def tooltip_text(text: str) -> str:
    """Return a tooltip that shows any text as it is."""
    return f"<p style='white-space:pre-wrap'>{html.escape(text)}</p>"


def ask_save_path(parent: QWidget, beside: Path, ending: str, kinds: str) -> Path | None:
    """Ask where to save, suggesting a file's name with `ending`. Qt confirms overwriting."""
    folder = beside.parent if beside.is_absolute() else Path.home()
    dialog = QFileDialog(parent, "Save", str(folder / f"{beside.stem}{ending}"), kinds)
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(ending[ending.index(".") + 1 :])
    if ";;" in kinds:  # a name without a suffix gets that of the chosen kind
        dialog.filterSelected.connect(
            lambda kind: dialog.setDefaultSuffix(kind.split("*.")[1].strip(" )"))
        )
    path = Path(dialog.selectedFiles()[0]) if dialog.exec() else None
    dialog.deleteLater()
    return path


def ask_open_path(parent: QWidget, beside: Path, kinds: str) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, "Open", str(beside.parent), kinds)
    return Path(name) if name else None


def ask_open_paths(parent: QWidget, beside: Path, kinds: str) -> list[Path]:
    return list(
        map(Path, QFileDialog.getOpenFileNames(parent, "Open", str(beside.parent), kinds)[0])
    )


def arrange(parent: QWidget, direction: Any, items: Sequence[Any], margin: int) -> QWidget:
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
