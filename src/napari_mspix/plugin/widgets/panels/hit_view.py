"""The evidence for one hit: its isotope images, its pattern, its isomers and its rivals."""

from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QSize
from qtpy.QtGui import QIcon
from qtpy.QtWidgets import QToolButton

from napari_mspix.analysis.annotation.hits import Annotation, Hit, listed
from napari_mspix.chemistry.isotopes import N_PEAKS
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, theme
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.thumbnails import as_pixmap
from napari_mspix.plugin.widgets.traces import PATTERN_COLOR
from napari_mspix.session import annotating, gallery
from napari_mspix.session.exploration import Exploration

_PICTURE = QSize(66, 44)
_NAMED = 2


class HitView(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.pictures = [QToolButton() for _ in range(N_PEAKS)]
        for peak, button in enumerate(self.pictures):
            button.setIconSize(_PICTURE)
            button.setStyleSheet("padding: 1px; background: transparent")
            button.clicked.connect(self.action(partial(self._show_peak, peak)))
        self.plot, self.text = pg.PlotWidget(enableMenu=False), parts.note()
        self.plot.setFixedHeight(66)
        self.plot.setMouseEnabled(False, False)
        self.plot.hideButtons()
        self.plot.hideAxis("left")
        self.plot.setRange(xRange=(-0.5, N_PEAKS - 0.5), yRange=(0, 1.05), padding=0)
        self._asked: object = None
        link.viewer.events.theme.connect(self._on_theme)
        self.fill(parts.row(*((b, 1) for b in self.pictures)), self.plot, self.text, margin=0)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self.space.post(self.follow)

    def watched(self, exploration: Exploration) -> object:
        newest = next(reversed(exploration.thumbnails), None)
        looks = gallery.inputs(exploration), newest, self.link.viewer.theme, self.isVisible()
        return annotating.chosen(exploration.document), looks

    def forget(self) -> None:
        self._asked = None

    def refresh(self, exploration: Exploration) -> None:
        found, hit = exploration.document.annotated, annotating.chosen(exploration.document)
        self.setHidden(hit is None)
        if found is not None and hit is not None:
            self._draw_pictures(exploration, found, hit)
            self._draw_pattern(hit)
            (rivals,) = found.rivals([hit])
            self.text.setText(_describe(hit, rivals, _NAMED))
            self.text.setToolTip(parts.tooltip_text(_describe(hit, rivals, 30)))

    def _draw_pictures(self, exploration: Exploration, found: Annotation, hit: Hit) -> None:
        windows = found.windows(hit)
        shades = [gallery.thumbnail(exploration, window) for window in windows]
        for peak, button in enumerate(self.pictures):
            own = shades[peak] if peak < len(shades) else None
            button.setEnabled(peak < len(shades))
            button.setToolTip(f"Show m/z {windows[peak]}" if peak < len(shades) else "")
            picture = None if own is None else as_pixmap(own, exploration.image, _PICTURE)
            button.setIcon(QIcon() if picture is None else QIcon(picture))
        asked = gallery.inputs(exploration), windows
        if self.isVisible() and any(own is None for own in shades) and asked != self._asked:
            self._asked = asked
            gallery.read(exploration, windows)

    def _draw_pattern(self, hit: Hit) -> None:
        palette, (mz, predicted, measured) = (
            theme.Palette.of(self.link.viewer),
            np.transpose(hit.peaks),
        )
        theme.paint_axes(self.plot, palette)
        self.plot.clear()
        self.plot.getAxis("bottom").setTicks([[(n, f"{value:.4f}") for n, value in enumerate(mz)]])
        bars = (("measured", measured, palette.accent), ("predicted", predicted, PATTERN_COLOR))
        for side, (name, heights, color) in enumerate(bars):
            x, tops = np.arange(len(mz)) + 0.24 * side - 0.12, heights / (heights.max() or 1)
            self.plot.addItem(pg.BarGraphItem(x=x, height=tops, width=0.2, brush=color, pen=color))
            label = pg.TextItem(name, color, anchor=(1, 0))
            label.setPos(N_PEAKS - 0.5, 1.15 - 0.35 * side)
            self.plot.addItem(label)

    def _on_theme(self, *_: object) -> None:
        self.follow()

    @staticmethod
    def _show_peak(peak: int, exploration: Exploration) -> None:
        if (hit := annotating.chosen(exploration.document)) and peak < len(hit.peaks):
            annotating.select(exploration, hit, peak)


def _describe(hit: Hit, rivals: list[str], most: int) -> str:
    text = f"{hit.formula}: {listed(hit.names, most)}." if hit.names else f"{hit.formula}."
    return text + (f" Rivals: {listed(rivals, most)}." if rivals else " No rival claims its peak.")
