"""Thumbnails of the listed ions, to scroll through and click."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractListModel, QModelIndex, QSize, Qt, QTimer
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QListView

from napari_mspix.model.mz.ion import Ion
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.panels.listing_pane import ListingPane
from napari_mspix.plugin.widgets.thumbnails import as_pixmap
from napari_mspix.session import gallery, ions
from napari_mspix.session.exploration import Exploration

_WIDTH = 136
_ROOT = QModelIndex()
#: Reading costs much the same for one ion as for many, so those just out of view come too.
_AHEAD = 12


class GalleryPanel(ListingPane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.list, self._model = QListView(), _Model(self._picture)
        self.list.setViewMode(QListView.ViewMode.IconMode)
        self.list.setMovement(QListView.Movement.Static)
        self.list.setResizeMode(QListView.ResizeMode.Adjust)
        self.list.setVerticalScrollMode(QListView.ScrollMode.ScrollPerPixel)
        self.list.setUniformItemSizes(True)
        self.list.setStyleSheet(
            "QListView { font-size: 8pt } QListView::item { margin: 0; padding: 0; border: none }"
        )
        self.list.setModel(self._model)
        selection: Any = self.list.selectionModel()
        selection.currentChanged.connect(lambda index: self.passing(self._select)(index.row()))
        self.summary = parts.note(wrap=False)
        #: What was last asked for, which is not asked for again if it was cancelled or failed.
        self._asked: object = None
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._read_visible)
        self.fill(parts.row(self.listed, (self.summary, 1)), (self.list, 1))

    def watched(self, exploration: Exploration) -> object:
        newest = next(reversed(exploration.thumbnails), None)
        return (
            exploration.listed_ions(),
            gallery.inputs(exploration),
            newest,
            self.lacking(exploration),
        )

    def refresh(self, exploration: Exploration) -> None:
        image, listed = exploration.image, exploration.listed_ions()
        tall, wide = np.multiply(image.shape, image.pixel_size_um or 1)
        size = QSize(_WIDTH, min(max(round(_WIDTH * tall / wide), 8), _WIDTH))
        if (size, [i[::2] for i in listed]) != (
            self.list.iconSize(),
            [i[::2] for i in self._model.ions],
        ):
            self.list.setIconSize(size)
            self.list.setGridSize(size + QSize(8, self.list.fontMetrics().height() + 10))
            self._model.set_ions(listed)
        self._repaint()
        self.summary.setText(
            f"{len(listed):,} ions, each on its own scale" if listed else self.lacking(exploration)
        )

    def forget(self) -> None:
        self._asked = None
        self._model.set_ions([])

    def _repaint(self) -> None:
        viewport: Any = self.list.viewport()
        viewport.update()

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
        view, listed = self.list.rect(), self._model.ions
        rows = [
            n
            for n in range(len(listed))
            if self.list.visualRect(self._model.index(n)).intersects(view)
        ]
        near = listed[rows[0] : rows[-1] + 1 + _AHEAD] if rows else []
        missing = [ion.window for ion in near if gallery.thumbnail(current, ion.window) is None]
        if missing and (asked := (gallery.inputs(current), missing)) != self._asked:
            self._asked = asked
            gallery.read(current, missing)

    def _select(self, exploration: Exploration, row: int) -> None:
        if row >= 0:
            ions.select_listed(exploration, self._model.ions[row])


class _Model(QAbstractListModel):
    def __init__(self, picture: Callable[[Ion], QPixmap]) -> None:
        super().__init__()
        self.ions: list[Ion] = []
        self._picture = picture

    def set_ions(self, listed: list[Ion]) -> None:
        self.beginResetModel()
        self.ions = listed
        self.endResetModel()

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.ions)

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        ion, roles = self.ions[index.row()], Qt.ItemDataRole
        if role == roles.ToolTipRole:
            return parts.tooltip_text(f"{ion.name}\n{ion.window}")
        if role == roles.DecorationRole:
            return self._picture(ion)
        return ion.name if role == roles.DisplayRole else None
