"""The map of m/z against ion mobility, on which a box picks an ion."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QRectF, Qt
from qtpy.QtWidgets import QGraphicsRectItem

from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.axis import midpoints
from napari_mspix.model.mz.window import Window
from napari_mspix.plugin.host import Signal
from napari_mspix.plugin.widgets import theme
from napari_mspix.plugin.widgets.explorer.picker import CLICK_PIXELS, MarkingBox

#: The colours span this factor in intensity.
_DEPTH = 1e4
#: The wheel zooms both ways, but mobility no further than to this share of its range.
_LEAST_SHARE = 0.2


class MobilityMap(pg.PlotWidget):  # type: ignore[misc]
    #: A box, or what a click may have meant: its ends in m/z, and in 1/K0.
    boxed, clicked = Signal(object, object), Signal(object, object)

    def __init__(self) -> None:
        super().__init__(viewBox=MarkingBox(enableMenu=False), enableMenu=False)
        self.box = self.getPlotItem().getViewBox()
        self.box.disableAutoRange()
        self.hideButtons()
        self.getAxis("left").setWidth(72)
        for side, label in (("left", "1/K0"), ("bottom", "m/z")):
            self.getAxis(side).enableAutoSIPrefix(False)
            self.getAxis(side).setLabel(label)
        self.picture, self.outline = pg.ImageItem(axisOrder="row-major"), QGraphicsRectItem()
        self.picture.setColorMap(pg.colormap.get("viridis"))
        self.outline.setPen(pg.mkPen("#ff5277", width=2))
        for item in (self.picture, self.outline):
            self.addItem(item, ignoreBounds=True)
        self._steps: Array | None = None
        self.box.marked.connect(self.boxed)
        self.scene().sigMouseClicked.connect(self._on_click)

    def set_extent(self, mz: tuple[float, float], steps: Array) -> None:
        self._steps, (low, high) = steps, steps[[0, -1]]
        least = {"minXRange": (mz[1] - mz[0]) * 1e-6, "minYRange": _LEAST_SHARE * (high - low)}
        self.box.setLimits(xMin=mz[0], xMax=mz[1], yMin=low, yMax=high, **least)
        self.box.setYRange(low, high, padding=0)
        self.picture.clear()

    def show_sums(self, sums: Array, low: float, high: float) -> None:
        """Draw (steps, columns) on a logarithmic scale."""
        if (steps := self._steps) is None or len(steps) != len(sums):
            return
        edges = np.linspace(steps[0], steps[-1], 2 * len(steps) + 1)  # scans are not quite even
        rows, top = midpoints(steps).searchsorted(midpoints(edges)), max(sums.max(), 1e-300)
        shades = np.log(np.maximum(sums[rows] / top, 1 / _DEPTH))
        self.picture.setImage(shades, levels=(-np.log(_DEPTH), 0))
        self.picture.setRect(QRectF(low, steps[0], high - low, steps[-1] - steps[0]))

    def set_window(self, window: Window | None) -> None:
        self.outline.setVisible(window is not None and self._steps is not None)
        if window is not None and (steps := self._steps) is not None:
            low, high = np.clip(window.mobility or steps[[0, -1]], steps[0], steps[-1])
            left, right = np.clip((window.low, window.high), -1e9, 1e9)
            self.outline.setRect(QRectF(left, low, right - left, high - low))

    def set_palette(self, palette: theme.Palette) -> None:
        theme.paint_axes(self, palette)

    def mouseDoubleClickEvent(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.LeftButton:
            limits = self.box.state["limits"]
            self.box.setRange(xRange=limits["xLimits"], yRange=limits["yLimits"], padding=0)
        super().mouseDoubleClickEvent(event)

    def _on_click(self, event: Any) -> None:
        inside = self.box.sceneBoundingRect().contains(event.scenePos())
        if inside and event.button() == Qt.MouseButton.LeftButton and not event.double():
            at, sizes = self.box.mapSceneToView(event.scenePos()), self.box.viewPixelSize()
            pairs = zip((at.x(), at.y()), sizes, strict=True)
            self.clicked.emit(*((c - CLICK_PIXELS * s, c + CLICK_PIXELS * s) for c, s in pairs))
