"""The explorer's plot, on which the user picks and drags a window."""

from pathlib import Path
from typing import Any

import pyqtgraph as pg
from qtpy.QtCore import Qt

from napari_mspix.formats.shared.reading import PathLike
from napari_mspix.model.mz.window import Window
from napari_mspix.plugin.host import Signal
from napari_mspix.plugin.widgets import theme
from napari_mspix.plugin.widgets.plot import SpectrumPlot

CLICK_PIXELS = 6
_NARROW_PIXELS = 14


class MarkingBox(pg.ViewBox):  # type: ignore[misc]
    """Pans as usual; with Shift held, a drag marks out a window."""

    #: The ends of what was marked: along x, and along y.
    marked = Signal(object, object)

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        if not event.modifiers() & Qt.KeyboardModifier.ShiftModifier:
            super().mouseDragEvent(event, axis)
            return
        event.accept()
        ends = [self.mapToView(point) for point in (event.buttonDownPos(), event.pos())]
        self.marked.emit(sorted(end.x() for end in ends), sorted(end.y() for end in ends))


class WindowPicker(SpectrumPlot):
    """A spectrum plot with a window on it."""

    #: The ends of a window that was dragged.
    dragged = Signal(float, float)
    #: The range of positions that a click may have meant.
    clicked = Signal(float, float)
    #: An arrow key: 1 for right, -1 for left.
    stepped = Signal(int)
    hovered = Signal(float)

    def __init__(self) -> None:
        super().__init__(MarkingBox(enableMenu=False))
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.region = pg.LinearRegionItem(swapMode="sort")
        # At full range a window is thinner than a line, so it is dragged by this handle.
        self.handle = pg.InfiniteLine(movable=True)
        self.handle.addMarker("v", position=1, size=9)
        self._window: Window | None = None
        self._placing = False
        for item, depth in ((self.region, -10), (self.handle, -5)):
            item.setZValue(depth)
            item.hide()
            self.addItem(item, ignoreBounds=True)
        self.region.sigRegionChanged.connect(self._on_region_moved)
        self.handle.sigDragged.connect(self._on_handle_moved)
        self.box.marked.connect(self._on_marked)
        self.box.sigXRangeChanged.connect(self._place)
        self.scene().sigMouseClicked.connect(self._on_click)
        self.scene().sigMouseMoved.connect(self._on_move)

    def set_window(self, window: Window | None) -> None:
        """Show a window, panning to it if it is out of view."""
        is_new, self._window = window != self._window, window
        low, high = self.box.viewRange()[0]
        if is_new and window is not None and (window.high < low or window.low > high):
            self.box.translateBy(x=window.center - (low + high) / 2)
        self._place()

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the plot, without the window's marker, as PNG or SVG, and return its path."""
        window, self._window = self._window, None
        self._place()
        try:
            return super().save(path, overwrite=overwrite)
        finally:
            self._window = window
            self._place()

    def set_palette(self, palette: theme.Palette) -> None:
        super().set_palette(palette)
        fill = pg.mkColor(palette.accent)
        fill.setAlpha(55)
        self.region.setBrush(fill)
        self.region.setHoverBrush(fill)
        for line in (*self.region.lines, self.handle):
            line.setPen(palette.accent, width=1)
            line.setHoverPen(palette.accent, width=3)
        self.handle.setPen(
            palette.accent, width=1, style=Qt.PenStyle.DotLine
        )  # a peak shows through

    def keyPressEvent(self, event: Any) -> None:
        direction = {Qt.Key.Key_Left: -1, Qt.Key.Key_Right: 1}.get(event.key())
        if direction is None:
            event.ignore()
        else:
            self.stepped.emit(direction)

    def _place(self, *_: object) -> None:
        window = self._window
        wide = window is not None and 2 * window.half_width > _NARROW_PIXELS * self._pixel()
        # An item that is hidden in mid-drag loses the mouse.
        held = self.region.moving or any(line.moving for line in self.region.lines)
        self.region.setVisible(wide or held)
        self.handle.setVisible(window is not None and not (wide or held))
        if window is not None and not held:
            self._placing = True
            self.region.setRegion((window.low, window.high))
            self.handle.setValue(window.center)
            self._placing = False

    def _pixel(self) -> float:
        low, high = self.box.viewRange()[0]
        return float((high - low) / max(self.box.width(), 1))

    def _on_marked(self, across: list[float], _: object) -> None:
        self.dragged.emit(*across)

    def _on_region_moved(self) -> None:
        if not self._placing:
            self.dragged.emit(*self.region.getRegion())

    def _on_handle_moved(self) -> None:
        if self._window is not None:
            center, half_width = self.handle.value(), self._window.half_width
            self.dragged.emit(center - half_width, center + half_width)

    def _on_click(self, event: Any) -> None:
        inside = self.box.sceneBoundingRect().contains(event.scenePos())
        if inside and event.button() == Qt.MouseButton.LeftButton and not event.double():
            mz, reach = self.box.mapSceneToView(event.scenePos()).x(), CLICK_PIXELS * self._pixel()
            self.clicked.emit(mz - reach, mz + reach)

    def _on_move(self, position: Any) -> None:
        if self.box.sceneBoundingRect().contains(position):
            self.hovered.emit(self.box.mapSceneToView(position).x())
