"""A plot of spectra that stays exact and smooth at millions of channels."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt

from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.plugin.widgets import theme
from napari_mspix.plugin.widgets.envelope import apex, envelope, tallest

_MAX_LABELS = 12
_MAX_LEGEND = 16
_LABEL_PIXELS, _LABEL_HEIGHT = 52, 20
_HEADROOM = 0.3
#: Peaks that point down, as in a mirror plot, are labelled if they reach this share of the top.
_LEAST_DEPTH = 0.05


@dataclass(frozen=True, eq=False)
class Trace:
    """A spectrum to draw. With no colour it takes the theme's, and an outdated one is faint."""

    name: str
    spectrum: Spectrum
    color: str | None = None
    sticks: bool | None = None
    is_outdated: bool = False


class SpectrumPlot(pg.PlotWidget):  # type: ignore[misc]
    """Spectra on one axis. The wheel zooms, dragging pans, and a double click shows all.

    Attributes
    ----------
    describe
        Gives the label for a peak, from its tallest channel's position.
    """

    def __init__(self, view_box: pg.ViewBox | None = None) -> None:
        super().__init__(viewBox=view_box, enableMenu=False)
        self.describe: Callable[[float], str] = lambda mz: f"{mz:.6g}"
        self.traces: list[Trace] = []
        self.palette_ = theme.PAPER
        self.axis: Axis | None = None
        self._sticks = self._log = False
        #: In a figure, the width of a line that is one pixel on the screen.
        self._paper_width: float | None = None
        self._curves: list[pg.PlotCurveItem] = []
        self._labels = [self._text((0.5, 1)) for _ in range(_MAX_LABELS)]
        self._legend = [self._text((1, 0), pinned=True) for _ in range(_MAX_LEGEND)]
        self.box = self.getPlotItem().getViewBox()
        self.box.setMouseEnabled(x=True, y=False)
        self.box.disableAutoRange()
        self.hideButtons()
        self.getAxis("left").setWidth(72)
        for side in ("left", "bottom"):
            self.getAxis(side).enableAutoSIPrefix(False)
        self.box.sigXRangeChanged.connect(self._redraw)
        self.box.sigResized.connect(self._redraw)

    @property
    def peak_labels(self) -> list[str]:
        return [label.toPlainText() for label in self._labels if label.isVisible()]

    def clear_axis(self) -> None:
        self.axis = None
        self.set_traces([])

    def set_axis(self, axis: Axis) -> None:
        if axis is not self.axis:
            self.axis, self._sticks, self.traces = axis, axis.is_centroid, []
            self.getAxis("bottom").setLabel(axis.label)
            self.show_all()

    def set_traces(self, traces: Sequence[Trace], quantity: str = "intensity") -> None:
        self.traces = list(traces)
        self.getAxis("left").setLabel(quantity)
        while len(self._curves) < len(traces):
            self._curves.append(pg.PlotCurveItem())
            self.addItem(self._curves[-1])
        self._redraw()

    def set_log(self, log: bool) -> None:
        if log != self._log:
            self._log = log
            self.getAxis("left").setLogMode(log)
            self._redraw()

    def set_palette(self, palette: theme.Palette) -> None:
        self.palette_ = palette
        theme.paint_axes(self, palette)
        self._redraw()

    def show_all(self) -> None:
        if self.axis is not None:
            low, high = self.axis.values[[0, -1]]
            margin = 0.03 * (high - low) or 1.0
            self.box.setLimits(xMin=low - margin, xMax=high + margin, minXRange=margin * 1e-7)
            self.box.setXRange(low - margin, high + margin, padding=0)

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the plot as PNG or SVG, dark on white, and return its path."""
        on_screen, is_png = self.palette_, as_path(path).suffix.lower() == ".png"
        self._paper_width = theme.PNG_SCALE if is_png else 1  # a pen's width is not scaled with it
        self.set_palette(theme.PAPER)
        try:
            return theme.save_figure(self, path, overwrite)
        finally:
            self._paper_width = None
            self.set_palette(on_screen)

    def mouseDoubleClickEvent(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.LeftButton:
            self.show_all()
        super().mouseDoubleClickEvent(event)

    def _text(self, anchor: tuple[float, float], pinned: bool = False) -> pg.TextItem:
        item = pg.TextItem(anchor=anchor)
        font = item.textItem.font()
        font.setPointSize(8)
        item.setFont(font)
        item.setZValue(30)
        item.hide()
        if pinned:
            item.setParentItem(self.getPlotItem().getViewBox())
        else:
            self.addItem(item, ignoreBounds=True)
        return item

    def _redraw(self, *_: object) -> None:
        (low, high), columns = self.box.viewRange()[0], max(int(self.box.width()), 50)
        columns = int(columns * self.devicePixelRatioF())
        drawn = []
        for trace in self.traces:
            sticks = self._sticks if trace.sticks is None else trace.sticks
            x, y = envelope(trace.spectrum.mz, trace.spectrum.intensity, low, high, columns, sticks)
            drawn.append((x, np.nan_to_num(y, posinf=0, neginf=0), sticks))
        visible = np.concatenate([[0.0], *(y[(x >= low) & (x <= high)] for x, y, _ in drawn)])
        scale = self._scale(visible)
        bottom, top = scale(np.array([visible.min(), visible.max()]))
        span = (top - bottom) or 1.0
        below = _HEADROOM / 2 if not self._log and bottom < -_LEAST_DEPTH * top else 0.01
        above = max(_HEADROOM, _LABEL_HEIGHT / max(self.box.height() - _LABEL_HEIGHT, 30))
        self.box.setYRange(bottom - below * span, bottom + (1 + above) * span, padding=0)

        for number, curve in enumerate(self._curves):
            curve.setVisible(number < len(drawn))
            if number < len(drawn):
                (x, y, sticks), color = drawn[number], self._color(self.traces[number])
                few = sticks and len(x) < columns / 2
                if few and len(drawn) > 1:
                    # A cap on each stick shows its height where a taller one covers it.
                    ends = np.array([-3, 3]) * (high - low) / columns
                    x = np.append(x, x[1::2, None] + ends)
                    y = np.append(y, np.repeat(y[1::2], 2))
                pen = pg.mkPen(color, width=(2 if few else 1) * (self._paper_width or 1))
                curve.setData(x, scale(y), connect="pairs" if sticks else "all", pen=pen)
        self._label_peaks([(x, y) for x, y, _ in drawn], scale, (high - low) / columns)
        self._show_legend()

    def _scale(self, visible: Array) -> Callable[[Array], Array]:
        if not self._log:
            return lambda y: y
        positive = visible[visible > 0]
        floor = max(positive.min() / 2, positive.max() / 1e8) if len(positive) else 1.0
        return lambda y: np.log10(np.maximum(y, floor))

    def _label_peaks(
        self, drawn: list[tuple[Array, Array]], scale: Callable[[Array], Array], step: float
    ) -> None:
        owners = np.repeat(np.arange(len(drawn)), [len(x) for x, _ in drawn])
        x, y = (np.concatenate([np.empty(0), *(pair[k] for pair in drawn)]) for k in (0, 1))
        low, high = self.box.viewRange()[0]
        per_pixel = (high - low) / max(self.box.width(), 50)
        heights = scale(y) - scale(np.zeros(1))
        sides = (1, -1) if heights.min(initial=0) < -_LEAST_DEPTH * heights.max(initial=0) else (1,)
        gap, count = _LABEL_PIXELS * per_pixel, _MAX_LABELS // len(sides)
        chosen = [k for side in sides for k in tallest(x, side * heights, low, high, gap, count)]
        leeway = 0.03 * np.ptp(self.box.viewRange()[1])
        taken: list[tuple[float, float, float]] = []
        for label, point in itertools.zip_longest(self._labels, chosen):
            if point is None:
                label.hide()
                continue
            spectrum, side = self.traces[owners[point]].spectrum, np.sign(heights[point])
            upright = spectrum.intensity if side > 0 else -spectrum.intensity
            mz = float(spectrum.mz[apex(spectrum.mz, upright, x[point], step)])
            label.setText(self.describe(mz), color=self.palette_.text)
            width = label.textItem.boundingRect().width() * per_pixel
            # Near an edge the text hangs inwards, so that all of it shows.
            left = max(min(mz - width / 2, high - width), low)
            under = side * heights[(x > left) & (x < left + width)]
            clear = under.max(initial=0) <= abs(heights[point]) + leeway and not any(
                side == other and left < end and start < left + width for start, end, other in taken
            )
            label.setVisible(bool(clear))
            if clear:
                taken.append((left, left + width, side))
                label.setAnchor((0, int(side > 0)))
                label.setPos(left, float(scale(y[point])))

    def _show_legend(self) -> None:
        entries = [(t.name[:24], self._color(t)) for t in self.traces if len(self.traces) > 1]
        if len(entries) > _MAX_LEGEND:
            more = f"and {len(entries) - _MAX_LEGEND + 1} more"
            entries[_MAX_LEGEND - 1 :] = [(more, self.palette_.text)]
        right, top = self.box.width(), -4.0
        for item, entry in itertools.zip_longest(self._legend, entries[::-1]):
            item.setVisible(entry is not None)
            if entry is not None:
                item.setText(entry[0], color=entry[1])
                size = item.textItem.boundingRect()
                if right < size.width():
                    right, top = self.box.width(), top + size.height() - 8
                item.setPos(right, top)
                right -= size.width() + 4

    def _color(self, trace: Trace) -> Any:
        color = pg.mkColor(trace.color or self.palette_.text)
        is_light = pg.mkColor(self.palette_.background).lightness() > 128
        if is_light and trace.color and color.lightness() > 110:
            color = color.darker(125)  # colours for a dark theme are faint on white
        if trace.is_outdated and not self._paper_width:
            color.setAlpha(90)
        elif trace.color is None and len(self.traces) > 1 and not self._paper_width:
            color.setAlpha(130)
        return color
