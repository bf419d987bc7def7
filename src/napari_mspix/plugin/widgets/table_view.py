"""A table of plain values that sorts numbers as numbers and can hold a colour."""

import csv
import io
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from qtpy.QtCore import (
    QAbstractTableModel,
    QEvent,
    QItemSelection,
    QItemSelectionModel,
    QMetaObject,
    QModelIndex,
    QPersistentModelIndex,
    Qt,
    QTimer,
)
from qtpy.QtGui import QColor, QKeySequence
from qtpy.QtWidgets import (
    QAbstractItemDelegate,
    QAbstractItemView,
    QApplication,
    QColorDialog,
    QComboBox,
    QHeaderView,
    QStyledItemDelegate,
    QTableView,
)

from napari_mspix.exports.spreadsheets import write_rows
from napari_mspix.plugin.host import Signal
from napari_mspix.plugin.widgets.parts import tooltip_text

_Role = Qt.ItemDataRole
_ROOT = QModelIndex()
_MARK_WIDTH = 22
_AS_ZEROS = str.maketrans("123456789", "0" * 9)
Keep: TypeAlias = Callable[[Sequence[Any]], bool]


@dataclass(frozen=True)
class Column:
    """`style` is a format such as ``".4f"`` for numbers, or else empty for text.

    It may also be ``"color"``, ``"tick"``, or ``"short"`` for numbers such as 92.3M.
    """

    title: str
    style: str = ""
    editable: bool = False

    def text(self, value: Any) -> str:
        if value is None or value != value or self.style in ("tick", "color"):
            return ""
        return _short(value) if self.style == "short" else format(value, self.style)


class TableView(QTableView):
    """Rows of values. Signals give a row's position in the list that was set, however sorted."""

    chosen = Signal(int)
    #: Row, column and the new text, or the new colour as ``"#rrggbb"``.
    edited = Signal(int, int, str)
    #: The Delete key, which napari would otherwise apply to whatever is selected on the canvas.
    deleting = Signal()
    #: Ctrl+V, with the row and the column of the current cell.
    pasting = Signal(int, int)
    #: Some rows, and whether they are to be ticked.
    ticking = Signal(list, bool)
    #: The user has selected other rows.
    reselected = Signal()

    def __init__(self, *columns: Column, sortable: bool = False) -> None:
        super().__init__()
        self._model = _Model(columns, self)
        self._model.edited.connect(self.edited)
        self.setModel(self._model)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setShowGrid(False)
        self.setWordWrap(False)
        self.setMinimumHeight(60)
        rows, header, selection = (
            self.verticalHeader(),
            self.horizontalHeader(),
            self.selectionModel(),
        )
        assert rows is not None and header is not None and selection is not None  # noqa: PT018
        rows.hide()
        rows.setDefaultSectionSize(self.fontMetrics().height() + 5)
        header.setMinimumSectionSize(_MARK_WIDTH)
        header.setStyleSheet("QHeaderView::section { padding: 3px 2px }")
        self.show_columns(range(len(columns)))
        header.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.setSortingEnabled(sortable)
        header.setSortIndicatorShown(False)  # it would take room in every column
        selection.currentRowChanged.connect(self._on_current)
        selection.selectionChanged.connect(lambda: self._is_quiet or self.reselected.emit())
        self.doubleClicked.connect(self._on_double_click)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setTabKeyNavigation(False)
        self.setStyleSheet("QTableView::indicator:unchecked { border: 1px solid #868e93 }")
        self.setItemDelegate(_Editors(self))
        #: Gives the texts to choose from in an editable cell, by row and column.
        self.choices: Callable[[int, int], Sequence[str]] = lambda row, column: ()
        self.moves_down = False
        self._is_quiet, self._pressed = False, QPersistentModelIndex()
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._select_pressed)

    @property
    def rows(self) -> list[Sequence[Any]]:
        """The rows, in the order shown."""
        return [self._model.rows[position] for position in self._model.order]

    @property
    def order(self) -> list[int]:
        """The position of each row that is shown, in the list that was set."""
        return self._model.order

    def set_rows(self, rows: Sequence[Sequence[Any]], keep: Keep | None = None) -> None:
        """Show rows, or those that a function keeps. The selection stays if their order does."""
        model, rows = self._model, list(rows)
        model.keep = keep
        if (order := model.ordered(rows)) != model.order:
            bar: Any = self.verticalScrollBar()
            scrolled = bar.value()
            model.set_rows(rows, order)
            bar.setValue(scrolled)
        elif rows != model.rows:
            model.rows, model.shapes = rows, {}
            self.scheduleDelayedItemsLayout()  # telling of new data would reset an open editor
            QMetaObject.invokeMethod(self.horizontalHeader(), "resizeSections")

    def set_tips(self, tip: Callable[[int], str]) -> None:
        """Have a function give the tooltip of the row at each position."""
        self._model.tip = tip

    def show_columns(self, numbers: Sequence[int]) -> None:
        """Show only these columns. The first text among them takes the spare width."""
        header: Any = self.horizontalHeader()
        modes, columns = QHeaderView.ResizeMode, self._model.columns
        wide = next((number for number in numbers if not columns[number].style), numbers[-1])
        header.setSectionResizeMode(modes.Fixed)  # or each change would measure every column
        for number in range(len(columns)):
            self.setColumnHidden(number, number not in numbers)
        for number, column in enumerate(columns):
            if column.style in ("tick", "color"):
                header.resizeSection(number, _MARK_WIDTH)
            else:
                header.setSectionResizeMode(
                    number, modes.Stretch if number == wide else modes.ResizeToContents
                )

    def sizeHintForColumn(self, column: int) -> int:
        """Qt would measure only the first rows, and clip any longer text below them."""
        model, advance = self._model, self.fontMetrics().horizontalAdvance
        if not (shapes := model.shapes_in(column)):
            return 0
        widest = max(shapes, key=advance)
        cell = model.index(shapes[widest], column)
        return self.sizeHintForIndex(cell).width() + advance(widest) - advance(cell.data() or "")

    def select(self, positions: Collection[int]) -> None:
        """Select some rows and scroll to the first, without any signal."""
        wanted, model, flags = set(positions), self._model, QItemSelectionModel.SelectionFlag
        places = [place for place, position in enumerate(model.order) if position in wanted]
        chosen, selection, self._is_quiet = QItemSelection(), self.selectionModel(), True
        assert selection is not None
        for place in places:
            chosen.select(model.index(place, 0), model.index(place, 0))
        for place in places[:1]:
            selection.setCurrentIndex(
                model.index(place, max(self.currentIndex().column(), 0)), flags.NoUpdate
            )
        selection.select(chosen, flags.ClearAndSelect | flags.Rows)
        self._is_quiet = False

    def copy(self) -> None:
        """Put the selected rows on the clipboard, under their headings, for a spreadsheet."""
        model, chosen = self._model, set(self.selected())
        shown = [n for n, c in enumerate(model.columns) if c.title and not self.isColumnHidden(n)]
        rows = [
            [c.title for c in model.columns],
            *(model.rows[k] for k in self.order if k in chosen),
        ]
        write_rows(([row[n] for n in shown] for row in rows), text := io.StringIO(), "\n")
        cells = csv.reader(io.StringIO(text.getvalue()))
        clipboard: Any = QApplication.clipboard()
        clipboard.setText("\n".join("\t".join(" ".join(c.split()) for c in row) for row in cells))

    def edit_cell(self, position: int, column: int) -> None:
        """Open a cell's editor, and leave the selection as it is."""
        index, selection = (
            self._model.index(self.order.index(position), column),
            self.selectionModel(),
        )
        assert selection is not None
        self._is_quiet = True
        selection.setCurrentIndex(index, QItemSelectionModel.SelectionFlag.NoUpdate)
        self._is_quiet = False
        self._on_double_click(index)
        if self._model.columns[column].style != "color":
            self.edit(index)

    def closeEditor(self, editor: Any, hint: Any) -> None:
        """As in a spreadsheet, Enter goes on to the next row."""
        super().closeEditor(editor, hint)
        index, is_enter = (
            self.currentIndex(),
            hint == QAbstractItemDelegate.EndEditHint.SubmitModelCache,
        )
        below = index.siblingAtRow(index.row() + 1)
        if self.moves_down and is_enter and below.isValid() and len(self.selected()) < 2:
            self.setCurrentIndex(below)

    def share_width(self) -> None:
        """Make all columns equally wide."""
        header: Any = self.horizontalHeader()
        header.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)

    def remember_sorting(self, view: dict[str, Any], name: str, column: int = -1) -> None:
        """Sort as the last such table was, or else by a column, with the highest first."""
        header = self.horizontalHeader()
        assert header is not None
        self.sortByColumn(*view.get(name, (column, Qt.SortOrder.DescendingOrder)))
        header.sortIndicatorChanged.connect(lambda *sorting: view.update({name: sorting}))

    def set_title(self, column: int, title: str) -> None:
        self._model.columns[column] = replace(self._model.columns[column], title=title)
        self._model.headerDataChanged.emit(Qt.Orientation.Horizontal, column, column)

    def selected(self) -> list[int]:
        selection: Any = self.selectionModel()
        places = (range(span.top(), span.bottom() + 1) for span in selection.selection())
        return sorted({self.order[place] for some in places for place in some})

    def mousePressEvent(self, event: Any) -> None:
        """A plain click on one of several selected rows may be the start of a double click."""
        index, self._pressed = self.indexAt(event.position().toPoint()), QPersistentModelIndex()
        self._timer.stop()
        if (
            index.isValid()
            and event.button() == Qt.MouseButton.LeftButton
            and not event.modifiers()
        ):
            column, position = self._model.columns[index.column()], self.order[index.row()]
            together = rows if position in (rows := self.selected()) else [position]
            if column.style == "tick" or (column.editable and len(together) > 1):
                self._pressed = QPersistentModelIndex(index)
                self.setFocus()
                if column.style == "tick":
                    self.ticking.emit(together, not self._model.rows[position][index.column()])
                else:
                    self._timer.start(QApplication.doubleClickInterval())
                return
        super().mousePressEvent(event)

    def mouseMoveEvent(self, event: Any) -> None:
        if not (event.buttons() and self._pressed.isValid()):
            super().mouseMoveEvent(event)

    def mouseReleaseEvent(self, event: Any) -> None:
        if not self._pressed.isValid():
            super().mouseReleaseEvent(event)

    def mouseDoubleClickEvent(self, event: Any) -> None:
        if self._timer.isActive():
            self._timer.stop()
            self.edit_cell(self.order[self._pressed.row()], self._pressed.column())
        elif self._pressed.isValid():
            self.mousePressEvent(event)
        else:
            super().mouseDoubleClickEvent(event)

    def keyPressEvent(self, event: Any) -> None:
        ticks = [n for n, column in enumerate(self._model.columns) if column.style == "tick"]
        if event.key() == Qt.Key.Key_Space and ticks and (rows := self.selected()):
            self.ticking.emit(rows, not all(self._model.rows[row][ticks[0]] for row in rows))
        elif event.matches(QKeySequence.StandardKey.Copy):
            self.copy()
        elif event.matches(QKeySequence.StandardKey.Paste):
            index = self.currentIndex()
            self.pasting.emit(min(self.selected(), default=0), max(index.column(), 0))
        else:
            super().keyPressEvent(event)

    def _select_pressed(self) -> None:
        if self._pressed.isValid():
            self.setCurrentIndex(self._model.index(self._pressed.row(), self._pressed.column()))

    def event(self, event: Any) -> bool:
        kinds, keys = QEvent.Type, (Qt.Key.Key_Delete, Qt.Key.Key_Backspace)
        if event.type() not in (kinds.ShortcutOverride, kinds.KeyPress) or event.key() not in keys:
            return super().event(event)
        event.accept()
        if event.type() == kinds.KeyPress and self.selected():
            self.deleting.emit()
        return True

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        if self.currentIndex().isValid() and event.size().height() < event.oldSize().height():
            self.scrollTo(self.currentIndex())

    def _on_current(self, index: QModelIndex) -> None:
        if index.isValid() and not self._is_quiet:
            self.chosen.emit(self._model.order[index.row()])

    def _on_double_click(self, index: QModelIndex) -> None:
        column, position = self._model.columns[index.column()], self._model.order[index.row()]
        if (
            column.style == "color"
            and column.editable
            and self._model.rows[position][index.column()]
        ):
            color = QColorDialog.getColor(QColor(self._model.rows[position][index.column()]), self)
            if color.isValid():
                self.edited.emit(position, index.column(), color.name())


def _short(value: float) -> str:
    rounded = float(f"{value:.3g}")
    for size, letter in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(rounded) < 1000 * size:
            return f"{rounded / size:.3g}{letter}"
    return f"{rounded:.3g}"


class _Editors(QStyledItemDelegate):
    """A cell with choices is edited in a drop-down list, in which one can also type."""

    def __init__(self, table: TableView) -> None:
        super().__init__(table)
        self._table = table

    def createEditor(self, parent: Any, option: Any, index: QModelIndex) -> Any:
        if not (choices := self._table.choices(self._table.order[index.row()], index.column())):
            return super().createEditor(parent, option, index)
        box = QComboBox(parent)
        box.setEditable(True)
        box.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        box.addItems(choices)
        box.activated.connect(lambda: self.commitData.emit(box))
        box.activated.connect(lambda: self.closeEditor.emit(box))
        return box


class _Model(QAbstractTableModel):
    edited = Signal(int, int, str)

    def __init__(self, columns: Sequence[Column], parent: TableView) -> None:
        super().__init__(parent)
        self.columns = list(columns)
        self.rows: list[Sequence[Any]] = []
        self.order: list[int] = []
        self.keep: Keep | None = None
        self.tip: Callable[[int], str] | None = None
        #: The answers of `shapes_in`, for these rows.
        self.shapes: dict[int, dict[str, int]] = {}
        self._sorting = -1, Qt.SortOrder.AscendingOrder

    def ordered(self, rows: list[Sequence[Any]]) -> list[int]:
        order = [k for k, row in enumerate(rows) if self.keep is None or self.keep(row)]
        column, direction = self._sorting
        if column < 0:
            return order
        # Empty cells and NaN go last, whichever way the rest is sorted.
        cells = {
            k: cell for k in order if (cell := rows[k][column]) not in (None, "") and cell == cell
        }
        backwards = direction == Qt.SortOrder.DescendingOrder
        return sorted(cells, key=cells.__getitem__, reverse=backwards) + [
            k for k in order if k not in cells
        ]

    def set_rows(self, rows: list[Sequence[Any]], order: list[int]) -> None:
        self.beginResetModel()
        self.rows, self.order, self.shapes = rows, order, {}
        self.endResetModel()

    def shapes_in(self, column: int) -> dict[str, int]:
        """Return a column's texts with every digit as 0, which leaves few, and a place of each."""
        if column not in self.shapes:
            rows, own = enumerate(map(self.rows.__getitem__, self.order)), self.columns[column]
            places = {row[column]: place for place, row in rows if column < len(row)}
            self.shapes[column] = {own.text(v).translate(_AS_ZEROS): p for v, p in places.items()}
        return self.shapes[column]

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        table: Any = self.parent()
        self._sorting, selected = (column, order), table.selected()
        self.set_rows(self.rows, self.ordered(self.rows))
        if selected:
            table.select(selected)
            table.scrollToTop()
        self.headerDataChanged.emit(Qt.Orientation.Horizontal, 0, len(self.columns) - 1)

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.order)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.columns)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        named = role == _Role.DisplayRole and orientation == Qt.Orientation.Horizontal
        column, direction = self._sorting
        arrow = "▴▾"[direction == Qt.SortOrder.DescendingOrder] * (column == section)
        return self.columns[section].title + arrow if named else None

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        column = self.columns[index.column()]
        typed = column.editable and column.style != "color"
        return super().flags(index) | Qt.ItemFlag.ItemIsEditable if typed else super().flags(index)

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        row, style = self.rows[self.order[index.row()]], self.columns[index.column()].style
        value = row[index.column()] if index.column() < len(row) else None  # a hidden column's
        if role == _Role.ToolTipRole and self.tip is not None:
            return tooltip_text(self.tip(self.order[index.row()]))
        if style == "tick":
            state = Qt.CheckState.Checked if value else Qt.CheckState.Unchecked
            return state if role == _Role.CheckStateRole else None
        if value is None or value != value or style == "color":
            return (
                QColor(value) if isinstance(value, str) and role == _Role.DecorationRole else None
            )
        if role in (_Role.DisplayRole, _Role.EditRole):
            return self.columns[index.column()].text(value)
        if role == _Role.ToolTipRole and not style and value:
            return tooltip_text(value)
        if role == _Role.TextAlignmentRole and style:
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        return None

    def _is_shared(self) -> bool:
        """Return whether an edit may be meant for other rows too, which do not have it yet."""
        table: Any = self.parent()
        return len(table.selected()) > 1

    def setData(self, index: QModelIndex, value: Any, role: int = 0) -> bool:
        if role == _Role.EditRole and (value != self.data(index, role) or self._is_shared()):
            self.edited.emit(self.order[index.row()], index.column(), str(value))
        return True
