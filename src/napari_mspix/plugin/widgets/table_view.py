"""A table of plain values that sorts numbers as numbers and can hold a colour."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from qtpy.QtCore import QAbstractTableModel, QEvent, QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QColorDialog, QHeaderView, QTableView

from napari_mspix.plugin.host import Signal
from napari_mspix.plugin.widgets.parts import tooltip_text

_Role = Qt.ItemDataRole
_ROOT = QModelIndex()
_TEXT_LETTERS = 17


@dataclass(frozen=True)
class Column:
    """`style` is a format such as ``".4f"`` for numbers, ``"color"``, or empty for text."""

    title: str
    style: str = ""
    editable: bool = False


class TableView(QTableView):
    """Rows of values. Signals give a row's position in the list that was set, however sorted."""

    chosen = Signal(int)
    #: Row, column and the new text, or the new colour as ``"#rrggbb"``.
    edited = Signal(int, int, str)
    #: The Delete key, which napari would otherwise apply to whatever is selected on the canvas.
    deleting = Signal()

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
        rows.setDefaultSectionSize(self.fontMetrics().height() + 6)
        header.setMinimumSectionSize(24)
        header.setResizeContentsPrecision(50)
        header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        texts = [number for number, column in enumerate(columns) if not column.style]
        header.setSectionResizeMode(texts[0] if texts else 0, QHeaderView.ResizeMode.Stretch)
        header.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.setSortingEnabled(sortable)
        selection.currentRowChanged.connect(self._on_current)
        self.doubleClicked.connect(self._on_double_click)

    @property
    def rows(self) -> list[Sequence[Any]]:
        """The rows, in the order shown."""
        return [self._model.rows[position] for position in self._model.order]

    def set_rows(self, rows: Sequence[Sequence[Any]]) -> None:
        is_editing = self.state() == QAbstractItemView.State.EditingState
        if is_editing and len(rows) == len(self._model.rows):  # a reset would close the editor
            self._model.rows = list(rows)
            self.scheduleDelayedItemsLayout()
        elif list(rows) != self._model.rows:
            self._model.set_rows(list(rows))

    def set_filter(self, keep: Callable[[Sequence[Any]], bool]) -> None:
        """Show only the rows that a function keeps."""
        self._model.keep = keep
        self._model.set_rows(self._model.rows)

    def show_columns(self, numbers: Sequence[int]) -> None:
        """Show only these columns, in this order. In a narrow dock the last are scrolled to."""
        header, modes = self.horizontalHeader(), QHeaderView.ResizeMode
        assert header is not None
        header.setStretchLastSection(True)
        for number, column in enumerate(self._model.columns):
            self.setColumnHidden(number, number not in numbers)
            if column.style:
                header.setSectionResizeMode(number, modes.ResizeToContents)
            elif number in numbers and header.sectionResizeMode(number) != modes.Interactive:
                header.setSectionResizeMode(number, modes.Interactive)
                header.resizeSection(number, _TEXT_LETTERS * self.fontMetrics().averageCharWidth())
        for place, number in enumerate(numbers):
            header.moveSection(header.visualIndex(number), place)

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
        return sorted({self._model.order[index.row()] for index in self.selectedIndexes()})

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
        if index.isValid():
            self.chosen.emit(self._model.order[index.row()])

    def _on_double_click(self, index: QModelIndex) -> None:
        column, position = self._model.columns[index.column()], self._model.order[index.row()]
        if column.style == "color" and column.editable:
            color = QColorDialog.getColor(QColor(self._model.rows[position][index.column()]), self)
            if color.isValid():
                self.edited.emit(position, index.column(), color.name())


class _Model(QAbstractTableModel):
    edited = Signal(int, int, str)

    def __init__(self, columns: Sequence[Column], parent: TableView) -> None:
        super().__init__(parent)
        self.columns = list(columns)
        self.rows: list[Sequence[Any]] = []
        self.order: list[int] = []
        self.keep: Callable[[Sequence[Any]], bool] = lambda row: True
        self._sorting = -1, Qt.SortOrder.AscendingOrder

    def set_rows(self, rows: list[Sequence[Any]]) -> None:
        self.beginResetModel()
        self.rows, self.order = rows, [k for k, row in enumerate(rows) if self.keep(row)]
        column, direction = self._sorting
        if column >= 0:
            # Empty cells and NaN go last, whichever way the rest is sorted.
            known = [
                k
                for k in self.order
                if rows[k][column] not in (None, "") and rows[k][column] == rows[k][column]
            ]
            rest = sorted(set(self.order) - set(known))
            backwards = direction == Qt.SortOrder.DescendingOrder
            self.order = sorted(known, key=lambda k: rows[k][column], reverse=backwards) + rest
        self.endResetModel()

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        self._sorting = column, order
        self.set_rows(self.rows)

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.order)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.columns)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        named = role == _Role.DisplayRole and orientation == Qt.Orientation.Horizontal
        return self.columns[section].title if named else None

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        column = self.columns[index.column()]
        typed = column.editable and column.style != "color"
        return super().flags(index) | Qt.ItemFlag.ItemIsEditable if typed else super().flags(index)

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        value, style = (
            self.rows[self.order[index.row()]][index.column()],
            self.columns[index.column()].style,
        )
        if value is None or value != value or style == "color":
            return (
                QColor(value) if isinstance(value, str) and role == _Role.DecorationRole else None
            )
        if role in (_Role.DisplayRole, _Role.EditRole):
            return format(value, style)
        if role == _Role.ToolTipRole and not style and value:
            return tooltip_text(value)
        if role == _Role.TextAlignmentRole and style:
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        return None

    def setData(self, index: QModelIndex, value: Any, role: int = 0) -> bool:
        if value != self.data(index, _Role.EditRole):
            self.edited.emit(self.order[index.row()], index.column(), str(value))
        return True
