"""The table of ions as thumbnails, with the table's order, filter, selection and ticks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtCore import QIdentityProxyModel, QModelIndex, QSize, Qt, QTimer
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QAbstractItemView, QListView

from napari_mspix.model.mz.ion import Ion
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.table_view import TableView
from napari_mspix.plugin.widgets.thumbnails import as_pixmap
from napari_mspix.session import gallery
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.ion_table import Row

_WIDTH = 150
#: Reading costs much the same for one ion as for many, so those just out of view come too.
_AHEAD = 12
_Role = Qt.ItemDataRole


class Gallery(Pane):
    """`rows` gives what the table's positions stand for."""

    def __init__(self, link: ViewerLink, table: TableView, rows: Callable[[], list[Row]]) -> None:
        super().__init__(link)
        self._table, self._rows = table, rows
        self.list, self._model = QListView(), _Model(table, self._ion_at, self._picture)
        self.list.setViewMode(QListView.ViewMode.IconMode)
        self.list.setMovement(QListView.Movement.Static)
        self.list.setResizeMode(QListView.ResizeMode.Adjust)
        self.list.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.list.setVerticalScrollMode(QListView.ScrollMode.ScrollPerPixel)
        self.list.setUniformItemSizes(True)
        self.list.setStyleSheet(
            "QListView { font-size: 8pt } QListView::item { margin: 0; padding: 0; border: none }"
        )
        self.list.setModel(self._model)
        selection: Any = self.list.selectionModel()
        selection.selectionChanged.connect(self._on_selected)
        #: What was last asked for, which is not asked for again if it was cancelled or failed.
        self._asked: object = None
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._read_visible)
        self.fill(self.list, margin=0)

    def watched(self, exploration: Exploration) -> object:
        newest = next(reversed(exploration.thumbnails), None)
        return exploration.listing, gallery.inputs(exploration), newest, self._table.selected()

    def refresh(self, exploration: Exploration) -> None:
        tall, wide = np.multiply(exploration.image.shape, exploration.image.pixel_size_um or 1)
        size = QSize(_WIDTH, min(max(round(_WIDTH * tall / wide), 8), _WIDTH))
        if size != self.list.iconSize():
            self.list.setIconSize(size)
            self.list.setGridSize(size + QSize(26, self.list.fontMetrics().height() + 10))
        if (selected := self._table.selected()) != self._selected():
            self.list.clearSelection()
            for position in selected[:1]:
                self.list.setCurrentIndex(self._model.index(self._table.order.index(position), 0))
        viewport: Any = self.list.viewport()
        viewport.update()

    def forget(self) -> None:
        self._asked = None

    def _selected(self) -> list[int]:
        return sorted(self._table.order[index.row()] for index in self.list.selectedIndexes())

    def _ion_at(self, place: int) -> Ion:
        return self._rows()[self._table.order[place]].ion

    def _picture(self, ion: Ion) -> QPixmap:
        current, size = self.space.current, self.list.iconSize()
        if current is None or (shades := gallery.thumbnail(current, ion.window)) is None:
            if not self._timer.isActive():
                self._timer.start(40)
            blank = QPixmap(size)
            blank.fill(Qt.GlobalColor.transparent)
            return blank
        return as_pixmap(shades, current.image, size)

    def _read_visible(self) -> None:
        if (current := self.space.current) is None or not self.isVisible():
            return
        if self.space.jobs.is_busy((current, "gallery")):
            return  # its end repaints the list, which asks again
        view, count = self.list.rect(), len(self._table.order)
        seen = [
            n
            for n in range(count)
            if self.list.visualRect(self._model.index(n, 0)).intersects(view)
        ]
        near = map(self._ion_at, range(seen[0], min(seen[-1] + 1 + _AHEAD, count)) if seen else ())
        missing = [ion.window for ion in near if gallery.thumbnail(current, ion.window) is None]
        if missing and (asked := (gallery.inputs(current), missing)) != self._asked:
            self._asked = asked
            gallery.read(current, missing)

    def _on_selected(self) -> None:
        if not self._refreshing and (selected := self._selected()):
            self._table.select(selected)
            if (index := self.list.currentIndex()).isValid() and len(selected) > 1:
                selected = [self._table.order[index.row()]]
            self._table.chosen.emit(selected[0])


class _Model(QIdentityProxyModel):
    """The table's column of ticks, with a picture and a name for each."""

    def __init__(
        self, table: TableView, ion_at: Callable[[int], Ion], picture: Callable[[Ion], QPixmap]
    ) -> None:
        super().__init__(table)
        self._table, self._ion_at, self._picture = table, ion_at, picture
        self.setSourceModel(table.model())

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        return super().flags(index) | Qt.ItemFlag.ItemIsUserCheckable

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        if role == _Role.DecorationRole:
            return self._picture(self._ion_at(index.row()))
        return (
            self._ion_at(index.row()).name
            if role == _Role.DisplayRole
            else super().data(index, role)
        )

    def setData(self, index: QModelIndex, value: Any, role: int = 0) -> bool:
        is_on = self.data(index, _Role.CheckStateRole) != Qt.CheckState.Checked
        self._table.ticking.emit([self._table.order[index.row()]], is_on)
        return True
