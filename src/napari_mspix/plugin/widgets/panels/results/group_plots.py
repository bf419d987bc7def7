"""Plots of dots: one ion by group, the volcano of all, the sections' PCA, and isotope ratios."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg

from napari_mspix.exports.figures.comparisons import GROUP_COLORS, SIGNIFICANT
from napari_mspix.model.arrays import Array
from napari_mspix.plugin.host import Signal, plain

_GREY = "#8a949e"
_MOST_KEYS = 6


class _Plot(pg.PlotWidget):  # type: ignore[misc]
    def __init__(self, size: int) -> None:
        super().__init__(enableMenu=False)
        self.points = pg.ScatterPlotItem(size=size, pen=None, hoverable=True, hoverSize=size + 3)
        self.addItem(self.points)
        self.hideButtons()
        self.getAxis("left").enableAutoSIPrefix(False)
        self.getAxis("left").setWidth(70)
        self.getPlotItem().setContentsMargins(0, 0, 4, 4)

    def _set_points(self, x: Array, y: Array, colors: Sequence[str], tips: Sequence[str]) -> None:
        known, brushes = np.flatnonzero(np.isfinite(x + y)), {c: pg.mkBrush(c) for c in set(colors)}
        self.points.setData(
            x=x[known], y=y[known], data=known, brush=[brushes[colors[n]] for n in known.tolist()]
        )
        self.points.opts["tip"] = lambda x, y, data: plain(tips[data])


class DotPlot(_Plot):
    """A dot for each subject, and a bar at each group's mean."""

    def __init__(self) -> None:
        super().__init__(10)
        self.bars = pg.PlotCurveItem(pen=pg.mkPen(_GREY, width=2), connect="pairs")
        self.addItem(self.bars)
        self.setMouseEnabled(False, False)

    def show_means(
        self, sections: Sequence[str], groups: Sequence[str], means: Array, quantity: str
    ) -> None:
        names = list(dict.fromkeys(groups))
        places = np.array([names.index(group) for group in groups], int)
        x, bars = places.astype(float), []
        for place in range(len(names)):
            if (count := int((own := (places == place) & np.isfinite(means)).sum())) > 1:
                x[own] += np.linspace(-0.15, 0.15, count)
                bars += [(place + end, means[own].mean()) for end in (-0.25, 0.25)]
        colors = [GROUP_COLORS[place % len(GROUP_COLORS)] for place in places]
        self._set_points(
            x, means, colors, [f"{s}: {m:.4g}" for s, m in zip(sections, means, strict=True)]
        )
        self.bars.setData(*np.reshape(bars, (-1, 2)).T)
        self.getAxis("bottom").setTicks([[(place, name[:14]) for place, name in enumerate(names)]])
        self.getAxis("left").setLabel(plain(quantity))
        known = np.append(means[np.isfinite(means)], 0)
        self.setRange(
            xRange=(-0.6, len(names) - 0.4), yRange=(known.min(), 1.05 * known.max() or 1)
        )


class _PickedPlot(_Plot):
    #: The row of a point that was clicked.
    picked = Signal(int)

    def __init__(self) -> None:
        super().__init__(8)
        self.ring = pg.ScatterPlotItem(size=15, brush=None, pen=pg.mkPen(_GREY, width=2))
        self.ring.setZValue(-1)
        self.addItem(self.ring, ignoreBounds=True)
        self.getAxis("left").setWidth(44)
        self.points.sigClicked.connect(self._on_clicked)
        self._places: Array = np.empty((0, 2))

    def mark(self, row: int | None) -> None:
        place = self._places[[] if row is None else [row]]
        self.ring.setData(*place[np.isfinite(place).all(axis=1)].T)

    def _on_clicked(self, _: object, points: Any, *__: object) -> None:
        self.picked.emit(int(points[0].data()))


class ScoresPlot(_PickedPlot):
    def __init__(self) -> None:
        super().__init__()
        self.legend = self.addLegend(offset=(-1, 1), labelTextSize="8pt", verSpacing=-8)
        self.getAxis("bottom").enableAutoSIPrefix(False)

    def show_scores(
        self,
        names: Sequence[str],
        kinds: Sequence[str],
        scores: Array,
        shares: Sequence[float],
        ink: str,
    ) -> None:
        """Draw a dot for each section, in the colour of its kind, if it has one."""
        colors = dict(zip(dict.fromkeys(filter(None, kinds)), itertools.cycle(GROUP_COLORS)))
        self._places = scores
        self._set_points(
            scores[:, 0], scores[:, 1], [colors.get(kind, _GREY) for kind in kinds], names
        )
        self.mark(None)
        self.legend.clear()
        self.legend.setLabelTextColor(ink)
        for kind, color in colors.items() if len(colors) <= _MOST_KEYS else ():
            self.legend.addItem(pg.ScatterPlotItem(size=8, pen=None, brush=color), plain(kind[:14]))
        self.setLabels(bottom=f"PC 1, {shares[0]:.0%}", left=f"PC 2, {shares[1]:.0%}")
        width, height = np.nan_to_num(np.abs(scores)).max(axis=0, initial=1e-3)
        self.setRange(
            xRange=(-width, width * (2 if colors else 1)), yRange=(-height, height), padding=0.12
        )


class RatioPlot(_PickedPlot):
    """A dot with its error bar for each ROI, and a line at the standard's ratio."""

    def __init__(self) -> None:
        super().__init__()
        self.bars = pg.PlotCurveItem(pen=pg.mkPen(_GREY), connect="pairs")
        self.standard = pg.InfiniteLine(angle=0, pen=pg.mkPen(_GREY, dash=[4, 4]))
        for item in (self.bars, self.standard):
            item.setZValue(-1)
            self.addItem(item)
        self.getAxis("left").setWidth(64)
        self.setLabels(left="ratio")

    def show_ratios(
        self,
        names: Sequence[str],
        colors: Sequence[str],
        ratios: Array,
        errors: Array,
        standard: float,
    ) -> None:
        x, has_bar = np.arange(1.0, len(names) + 1), np.isfinite(errors)
        self._places, ends = (
            np.column_stack([x, ratios]),
            ratios[:, None] + errors[:, None] * [-1, 1],
        )
        self._set_points(x, ratios, colors, names)
        self.mark(None)
        self.bars.setData(x[has_bar].repeat(2), ends[has_bar].ravel())
        self.standard.setVisible(standard == standard)
        self.standard.setValue(np.nan_to_num(standard))
        few = [[(place, name[:10]) for place, name in zip(x, names, strict=True)]]
        # Numbers here would be taken for those in the ROIs' names.
        every = len(names) // 10 + 1
        tails = [(x[n], names[n].rpartition(" ")[2][-5:]) for n in range(0, len(names), every)]
        self.getAxis("bottom").setTicks(few if len(names) <= 4 else [tails])
        known = np.concatenate([ratios, ends.ravel(), [standard]])
        known = known[np.isfinite(known)] if np.isfinite(known).any() else np.zeros(1)
        self.setRange(xRange=(0.5, len(x) + 0.5), yRange=(known.min(), known.max()), padding=0.08)


class VolcanoPlot(_PickedPlot):
    def __init__(self) -> None:
        super().__init__()
        self.setLabels(bottom="log₂ fold change", left="−log₁₀ p")

    def show_tests(self, names: Sequence[str], changes: Array, p: Array, q: Array) -> None:
        """Points with q below 0.05 get the colour of the group that has more.

        An infinite change is a triangle at the edge.
        """
        edge = 1.15 * np.abs(changes[np.isfinite(changes)]).max(initial=1)
        self._places = np.column_stack(
            [changes.clip(-edge, edge), -np.log10(np.maximum(p, 1e-300))]
        )
        pairs = zip(changes.tolist(), q.tolist(), strict=True)
        colors = [GROUP_COLORS[change > 0] if q < SIGNIFICANT else _GREY for change, q in pairs]
        self._set_points(self._places[:, 0], self._places[:, 1], colors, names)
        shown = changes[np.isfinite(self._places).all(axis=1)].tolist()
        self.points.setSymbol([{np.inf: "t2", -np.inf: "t3"}.get(x, "o") for x in shown])
        width, height = np.nan_to_num(np.abs(self._places)).max(axis=0, initial=1)
        self.setRange(xRange=(-width, width), yRange=(0, height), padding=0.08)
