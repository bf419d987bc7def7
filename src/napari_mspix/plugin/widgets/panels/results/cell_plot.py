"""Two ions against each other, for any number of cells."""

from typing import Any

import numpy as np
import pyqtgraph as pg

from napari_mspix.model.arrays import Array
from napari_mspix.plugin.host import Signal

#: With more cells than this in view, their density is drawn in place of their dots.
_MOST_DOTS = 2000
#: In pixels of the screen: a bin of the density, and how near a click must be.
_BIN, _REACH = 3, 12
_COLOR = (70, 150, 240)


class CellPlot(pg.PlotWidget):  # type: ignore[misc]
    #: The row of the cell nearest to a click.
    picked = Signal(int)

    def __init__(self) -> None:
        super().__init__(enableMenu=False)
        self.places: Array = np.empty((0, 2))
        self.dots, self.density = (
            pg.ScatterPlotItem(size=6, pen=None, brush=_COLOR),
            pg.ImageItem(axisOrder="col-major"),
        )
        self.ring = pg.ScatterPlotItem(size=13, brush=None, pen=pg.mkPen("#ff9f1c", width=2))
        for item in (self.density, self.dots, self.ring):
            self.addItem(item, ignoreBounds=True)
        self.hideButtons()
        self.getViewBox().sigRangeChanged.connect(self._draw)
        self.scene().sigMouseClicked.connect(self._on_clicked)

    def show_cells(self, places: Array) -> None:
        """Take each cell's (x, y). One that lacks either is not drawn."""
        self.places = places
        self.mark(None)
        self._fit()
        self._draw()

    def mark(self, row: int | None) -> None:
        place = self.places[[] if row is None else [row]]
        self.ring.setData(*place[np.isfinite(place).all(axis=1)].T)

    def _fit(self) -> None:
        known = self.places[np.isfinite(self.places).all(axis=1)]
        x, y = zip(known.min(axis=0, initial=0), known.max(axis=0, initial=1e-12), strict=True)
        self.setRange(xRange=x, yRange=y, padding=0.05)

    def _on_screen(self, places: Array) -> tuple[Array, Array]:
        """Return places in pixels from the view's corner, and the view's size."""
        box = self.getViewBox()
        (low, high), size = (
            np.transpose(box.viewRange()),
            np.maximum([box.width(), box.height()], 30),
        )
        return (places - low) * size / (high - low), size

    def _draw(self, *_: object) -> None:
        at, size = self._on_screen(self.places)
        seen = ((at >= 0) & (at < size)).all(axis=1)
        is_crowded = bool(seen.sum() > _MOST_DOTS)
        self.dots.setData(*self.places[seen & (not is_crowded)].T)
        self.density.setVisible(is_crowded)
        if is_crowded:
            shape = (size // _BIN).astype(int)
            bins = np.ravel_multi_index((at[seen] * shape / size).astype(int).T, shape, "clip")
            counts = np.bincount(bins, minlength=shape.prod()).reshape(shape)
            picture = np.full((*shape, 4), (*_COLOR, 0), np.uint8)
            picture[..., 3] = (counts > 0) * (90 + 165 * np.log1p(counts) / np.log1p(counts.max()))
            self.density.setImage(picture, levels=(0, 255), rect=self.getViewBox().viewRect())

    def _on_clicked(self, event: Any) -> None:
        if event.double():
            self._fit()
            return
        point = self.getViewBox().mapSceneToView(event.scenePos())
        at = self._on_screen(np.vstack([self.places, (point.x(), point.y())]))[0]
        distances = np.hypot(*(at[:-1] - at[-1]).T)
        if (distances <= _REACH).any():
            self.picked.emit(int(np.nanargmin(distances)))
