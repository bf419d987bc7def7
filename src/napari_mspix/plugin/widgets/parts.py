"""Small pieces from which the docks are put together."""

import bisect
import contextlib
import html
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from magicgui import widgets
from qtpy.QtCore import QEvent, QObject, QRect, Qt
from qtpy.QtGui import QPainter
from qtpy.QtWidgets import (
    QAbstractButton,
    QBoxLayout,
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QFormLayout,
    QLabel,
    QMenu,
    QSizePolicy,
    QToolTip,
    QWidget,
)

from napari_mspix.plugin.host import main_window, plain

Widget = TypeVar("Widget", bound=QWidget)
#: In a `row` or `column`, this takes up the spare room.
STRETCH = object()
#: A menu's functions by title. None is greyed out, and a dict is a menu within it.
Entries: TypeAlias = Mapping[str, Any]
#: A title that begins so stands for a line between entries.
RULE = "\0"
_WRAP = int(Qt.TextFlag.TextWordWrap)
#: No note of a few lines has room for more letters than this.
_LONGEST = 600


class Form(QDialog):
    """A dialog of captioned controls, with OK and, if it `can_cancel`, Cancel."""

    def __init__(self, title: str, accept: str = "OK", can_cancel: bool = True) -> None:
        super().__init__(main_window())
        self.setWindowTitle(title)
        self.setMinimumWidth(420)
        kinds = QDialogButtonBox.StandardButton
        buttons: Any = QDialogButtonBox(kinds.Ok | kinds.Cancel if can_cancel else kinds.Ok)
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
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for caption, control in controls.items():
        layout.addRow(caption, getattr(control, "native", control))
    return widget


class Note(QLabel):
    """A label that shows any text as it is, and never widens its dock.

    With `lines`, it keeps that height. What does not fit ends in dots, and is its tooltip.
    """

    def __init__(self, text: str = "", lines: int | None = None) -> None:
        super().__init__(text)
        self._lines = lines
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(lines != 1)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        if lines is None:
            policy = self.sizePolicy()
            policy.setHeightForWidth(True)
            self.setSizePolicy(policy)
        elif lines > 1:
            self.setAlignment(Qt.AlignmentFlag.AlignTop)

    @property
    def fitting(self) -> str:
        """The text as it is drawn."""
        text, metrics, box = self.text(), self.fontMetrics(), self.contentsRect()
        if self._lines in (None, 1):
            return (
                metrics.elidedText(text, Qt.TextElideMode.ElideRight, box.width())
                if self._lines
                else text
            )

        def overflows(length: int) -> bool:
            room = metrics.boundingRect(box, _WRAP, text[:length] + "…" * (length < len(text)))
            return room.height() > box.height() or room.width() > box.width()

        if len(text) < _LONGEST and not overflows(len(text)):
            return text
        return (
            text[: max(bisect.bisect(range(min(len(text), _LONGEST)), False, key=overflows) - 1, 0)]
            + "…"
        )

    def event(self, event: Any) -> bool:
        if event.type() == QEvent.Type.ToolTip and self.fitting != self.text():
            QToolTip.showText(event.globalPos(), tooltip_text(self.text()), self)
            return True
        if self._lines and event.type() in (QEvent.Type.FontChange, QEvent.Type.Polish):
            room = self.fontMetrics().boundingRect(QRect(), 0, "\n".join("x" * self._lines))
            self.setFixedHeight(room.height() + 4)
        return super().event(event)

    def paintEvent(self, event: Any) -> None:
        if self._lines is None:
            super().paintEvent(event)
            return
        painter = QPainter(self)
        painter.setPen(self.palette().color(self.foregroundRole()))
        painter.drawText(
            self.contentsRect(), int(self.alignment()) | _WRAP * (self._lines > 1), self.fitting
        )


def note(text: str = "", wrap: bool = True) -> Note:
    return Note(text, None if wrap else 1)


def yielding(widget: Widget) -> Widget:
    """Let a plot take what room there is. It would ask for more than a dock has."""
    widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
    widget.setMinimumHeight(140)
    return widget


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
    box.native.lineEdit().installEventFilter(_WordsSelected(box.native))
    return box


class _WordsSelected(QObject):
    """A click selects the word that stands for no number, since digits cannot be added to it."""

    def eventFilter(self, line: Any, event: Any) -> bool:
        box: Any = self.parent()
        if event.type() == QEvent.Type.MouseButtonRelease and line.text() == box.specialValueText():
            line.selectAll()
        return False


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


def mark(button: QAbstractButton, is_chosen: bool) -> None:
    """Show a button as the chosen one of several, in the colour of napari's chosen layer."""
    button.setCheckable(is_chosen)
    button.setChecked(is_chosen)
    button.update()  # Qt does not repaint one that stops being checkable


def show_rows(form: QWidget, shown: dict[Any, bool]) -> None:
    """Show or hide some controls of a `form`, with their captions."""
    layout: Any = form.layout()
    for control, is_shown in shown.items():
        for widget in (control.native, layout.labelForField(control.native)):
            widget.setVisible(is_shown)


def remember_page(pages: Any, view: dict[str, Any], name: str) -> None:
    """Have tabs open where the last such widget was left."""
    pages.setCurrentIndex(view.get(name, 0))
    # A widget that is being deleted loses its pages one by one.
    pages.currentChanged.connect(lambda index: pages.isVisible() and view.update({name: index}))


def fill_menu(menu: QMenu, entries: Entries, slot: Callable[[Any], Any]) -> None:
    """Make a menu of some entries. `slot` turns each one's function into what Qt calls."""
    menu.clear()
    for title, entry in entries.items():
        text = title.replace("&", "&&")
        if title.startswith(RULE):
            menu.addSeparator()
        elif isinstance(entry, Mapping):
            inner: Any = menu.addMenu(text)
            inner.setEnabled(bool(entry))
            fill_menu(inner, entry, slot)
        else:
            action: Any = menu.addAction(text)
            action.setEnabled(entry is not None)
            action.triggered.connect(slot(entry))


def tooltip_text(text: str) -> str:
    """Return a tooltip that shows any text as it is."""
    return f"<p style='white-space:pre-wrap'>{html.escape(text)}</p>"


def ask_text(caption: str, text: str) -> str | None:
    dialog, box = Form(caption), widgets.LineEdit(value=text)
    dialog.add(caption, box)
    box.native.selectAll()
    box.native.setFocus()
    return box.value if dialog.ask() else None


def ask_save_path(parent: QWidget, beside: Path, ending: str, kinds: str) -> Path | None:
    """Ask where to save, suggesting a file's name with `ending`. Qt confirms overwriting."""
    folder = beside.parent if beside.is_absolute() else Path.home()
    dialog = QFileDialog(parent, "Save", str(folder / f"{beside.stem}{ending}"), kinds)
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(re.split(r"\.(?!\d)", ending, maxsplit=1)[1])  # not an m/z's point
    if ";;" in kinds:  # a name without a suffix gets that of the chosen kind
        dialog.filterSelected.connect(
            lambda kind: dialog.setDefaultSuffix(kind.split("*.")[1].strip(" )"))
        )
    path = Path(dialog.selectedFiles()[0]) if dialog.exec() else None
    dialog.deleteLater()
    return path


def ask_matches(
    question: str, items: Sequence[str], options: Sequence[str], guesses: Sequence[str | None]
) -> list[str]:
    """Return an option for each item, or none at all. The user is asked only if a guess lacks."""
    if None not in guesses:
        return list(map(str, guesses))
    dialog, free = (
        Form("Sections"),
        itertools.cycle([o for o in options if o not in guesses] or options),
    )
    dialog.add("", note(question))
    boxes = [choice(list(options)) for _ in items]
    for item, box, guess in zip(items, boxes, guesses, strict=True):
        box.native.setCurrentIndex(options.index(guess or next(free)))
        dialog.add(plain(item), box)
    return [options[box.native.currentIndex()] for box in boxes] if dialog.ask() else []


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
