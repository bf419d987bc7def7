"""The evidence for a peak's name: its candidates, and one's isotope images and pattern."""

import contextlib
from functools import partial

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QIcon
from qtpy.QtWidgets import QToolButton

from napari_mspix.analysis.annotation.hits import Annotation, Hit, listed
from napari_mspix.chemistry.isotopes import N_PEAKS
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, theme
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.plugin.widgets.thumbnails import as_pixmap
from napari_mspix.plugin.widgets.traces import PATTERN_COLOR
from napari_mspix.session import annotating, gallery, ion_table
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.ion_table import Row

_PICTURE = QSize(116, 84)
_NAMED = 12


def show_evidence(pane: Pane, _: Exploration) -> "HitView":
    """Show a window that follows the row that is chosen, until it is closed."""
    dialog, view = parts.Form("Evidence", "Close", can_cancel=False), HitView(pane.link)
    for old in (pane.window() or pane).findChildren(HitView):
        (old.window() or old).close()
    dialog.add("", view)
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.show()
    return view


class HitView(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.pictures = [QToolButton() for _ in range(N_PEAKS)]
        for peak, button in enumerate(self.pictures):
            button.setIconSize(_PICTURE)
            button.setStyleSheet("padding: 1px; background: transparent")
            button.clicked.connect(self.action(partial(self._show_peak, peak)))
        self.plot, self.text = pg.PlotWidget(enableMenu=False), parts.note()
        self.plot.setFixedHeight(90)
        self.plot.setMouseEnabled(False, False)
        self.plot.hideButtons()
        self.plot.hideAxis("left")
        self.plot.setRange(xRange=(-0.5, N_PEAKS - 0.5), yRange=(0, 1.05), padding=0)
        self._asked: object = None
        link.viewer.events.theme.connect(self._on_theme)
        self.table = TableView(
            Column("Candidate"), Column("ppm", "+z.1f"), Column("FDR", ".1%"), Column("MSM", ".2f")
        )
        self.table.setMinimumHeight(110)
        self.table.chosen.connect(
            self.passing(lambda e, n: annotating.select(e, self._row(e).hits[n]))
        )
        self.use = self.button(
            "Use this name", "For this peak, in every table and figure", self._use
        )
        pictures = parts.row(*((button, 1) for button in self.pictures))
        self.fill(
            (self.table, 1),
            pictures,
            self.plot,
            self.text,
            parts.row(self.use, parts.STRETCH),
            margin=0,
        )

    def watched(self, exploration: Exploration) -> object:
        newest, document = next(reversed(exploration.thumbnails), None), exploration.document
        looks = gallery.inputs(exploration), newest, self.link.viewer.theme
        return document.window, document.target, exploration.listing, looks

    def forget(self) -> None:
        self._asked = None

    def refresh(self, exploration: Exploration) -> None:
        found, hit = exploration.document.annotated, self._hit(exploration)
        for widget in (*self.pictures, self.plot, self.use.native):
            widget.setVisible(hit is not None)
        if found is None or hit is None:
            self.table.set_rows([])
            self.text.setText("Click the row of a peak that annotating has named.")
            return
        hits = list(self._row(exploration).hits)
        self.table.set_rows([(own.label, own.error_ppm, own.fdr, own.msm) for own in hits])
        self.table.select([hits.index(hit)])
        self._draw_pictures(exploration, found, hit)
        self._draw_pattern(hit)
        (rivals,) = found.rivals([hit])
        self.text.setText(_describe(hit, rivals, _NAMED))

    @staticmethod
    def _row(exploration: Exploration) -> Row:
        """Return the row of the hit that is shown, or else that of the window."""
        hit, window = annotating.chosen(exploration.document), exploration.document.window
        for row in (row for row in ion_table.rows_of(exploration) if row.hits):
            if hit in row.hits or window in (row.ion.window, row.peak and row.peak.window):
                return row
        raise MassImageError("Click the row of a peak that annotating has named.")

    def _hit(self, exploration: Exploration) -> Hit | None:
        with contextlib.suppress(MassImageError):
            hits, chosen = self._row(exploration).hits, annotating.chosen(exploration.document)
            return chosen if chosen in hits else hits[0]
        return None

    def _use(self, exploration: Exploration) -> None:
        if (hit := self._hit(exploration)) is not None:
            ion_table.rename(exploration, self._row(exploration), hit.label)
            annotating.select(exploration, hit)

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
        if any(own is None for own in shades) and asked != self._asked:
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

    def _show_peak(self, peak: int, exploration: Exploration) -> None:
        if (hit := self._hit(exploration)) and peak < len(hit.peaks):
            annotating.select(exploration, hit, peak)


def _describe(hit: Hit, rivals: list[str], most: int) -> str:
    text = f"{hit.formula}: {listed(hit.names, most)}." if hit.names else f"{hit.formula}."
    return text + (f" Rivals: {listed(rivals, most)}." if rivals else " No rival claims its peak.")
