"""Which of the ticked ions tell two ROIs apart."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtWidgets import QTabWidget

from napari_mspix import analysis
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.peaks.drawing import for_drawing
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving, theme, traces
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.plot import SpectrumPlot, Trace
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import analyses, ions, measuring
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import NamedRoi

_NAME, _AUC = 1, 5


class ComparisonPanel(Pane):
    title = "Two ROIs"
    hint = (
        "Which ions tell two ROIs apart. An AUC near 1 or 0 separates their pixels; it is no "
        "test between samples."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.first, self.second = parts.choice(letters=5), parts.choice(letters=5)
        self.first.changed.connect(self.action(self._on_chosen))
        self.second.changed.connect(self.action(self._on_chosen))
        self.compare = self.button("Compare", "", analyses.compare)
        self.save_table = self.button(
            "Save…", "Save the table as CSV", partial(saving.comparison, self)
        )
        self.table = TableView(
            *(Column("m/z", ".4f"), Column("Name"), Column("First", ".3g")),
            *(Column("Second", ".3g"), Column("log₂", "+.2f"), Column("AUC", ".2f")),
            sortable=True,
        )
        self.table.remember_sorting(self.space.view, "comparison", _AUC)
        self.table.chosen.connect(self.passing(self._select))
        self.ion_menu(
            self.table, lambda e, row: e.results.get(measuring.COMPARISON)[0].windows[row]
        )
        self.scatter = pg.PlotWidget(enableMenu=False)
        self.points = pg.ScatterPlotItem(size=8, pen=None)
        self.scatter.addItem(self.points)
        self.scatter.setLabels(bottom="log₂ fold change", left="ROC AUC")
        self.scatter.getAxis("left").enableAutoSIPrefix(False)
        self.points.sigClicked.connect(self._on_point)
        self.mirror, self.views = SpectrumPlot(), QTabWidget()
        self.mirror.describe = partial(traces.describe_peak, self.space)
        for view, title in ((self.table, "Table"), (self.scatter, "Plot"), (self.mirror, "Mirror")):
            self.views.addTab(view, title)
        parts.remember_page(self.views, self.space.view, "comparison view")
        self.summary = parts.note()
        link.viewer.events.theme.connect(self._on_theme)
        self._on_theme()
        self.fill(
            parts.row((self.first, 1), "against", (self.second, 1)),
            (parts.yielding(self.views), 1),
            parts.row((self.summary, 1), self.save_table, self.compare),
        )

    def watched(self, exploration: Exploration) -> object:
        document, result = exploration.document, exploration.results.get(measuring.COMPARISON)
        rois = [(roi.key, roi.name, roi.color) for roi in document.areas]
        pair = [roi.key for roi in measuring.compared_rois(document) or ()]
        return rois, pair, result, exploration.listing

    def refresh(self, exploration: Exploration) -> None:
        areas, pair = exploration.document.areas, measuring.compared_rois(exploration.document)
        for side, box in enumerate((self.first, self.second)):
            parts.set_choices(
                box, [roi.name for roi in areas], areas.index(pair[side]) if pair else 0
            )
        self.table.set_title(0, exploration.image.axis.label)
        self.mirror.set_axis(exploration.image.axis)
        result = exploration.results.get(measuring.COMPARISON)
        self.save_table.enabled = result is not None
        if result is not None and pair is not None:
            self._show(exploration, pair, *result)
            return
        self.table.set_rows([])
        self.table.show_columns([0, 4, 5, 2, 3])
        self.points.clear()
        self.mirror.set_traces([])
        self.summary.setText("Press Compare." if pair else "Make two ROIs first, under Regions.")

    def forget(self) -> None:
        self.mirror.clear_axis()

    def _show(
        self,
        exploration: Exploration,
        pair: tuple[NamedRoi, NamedRoi],
        result: analysis.Comparison,
        means: list[Any],
    ) -> None:
        change, by = result.log2_fold_change, exploration.document.normalize
        names = [exploration.name_of(window) or "" for window in result.windows]
        figures = np.column_stack([result.mean_first, result.mean_second, change, result.auc])
        rows = zip(result.mz.tolist(), names, figures.tolist(), strict=True)
        self.table.set_rows([(mz, name, *values) for mz, name, values in rows])
        # The dock is narrow, and the two means say least.
        self.table.show_columns([0, _NAME, 4, 5] if any(names) else [0, 4, 5, 2, 3])
        for column, roi in zip((2, 3), pair, strict=True):
            self.table.set_title(column, roi.name if len(roi.name) < 10 else f"{roi.name[:8]}…")
        # A peak that one ROI lacks has an infinite change, and is drawn at the edge.
        reach = np.abs(change[np.isfinite(change)]).max(initial=0) + 1
        self.points.setData(
            x=np.nan_to_num(change, posinf=reach, neginf=-reach),
            y=np.nan_to_num(result.auc, nan=0.5),
            data=np.arange(len(change)),
            brush=[pg.mkBrush(pair[int(value < 0)].color) for value in change],
        )
        upper, lower = (for_drawing(mean, exploration.found_peaks) for mean in means)
        mirrored = upper, replace(lower, intensity=-lower.intensity)
        drawn = [Trace(roi.name, mean, roi.color) for roi, mean in zip(pair, mirrored, strict=True)]
        self.mirror.set_traces(drawn, traces.describe_quantity("mean", by))
        sampled = "" if result.exact else "; AUC from a sample"
        divided = f"; intensity{describe_normalizer(by)}" if by else ""
        self.summary.setText(f"{result.n_first:,} and {result.n_second:,} pixels{divided}{sampled}")

    def _on_chosen(self, exploration: Exploration) -> None:
        areas = exploration.document.areas
        exploration.set(first=areas[self.first.value].key, second=areas[self.second.value].key)

    @staticmethod
    def _select(exploration: Exploration, row: int) -> None:
        if (result := exploration.results.get(measuring.COMPARISON)) is not None:
            ions.select(exploration, result[0].windows[row])

    def _on_point(self, _: object, points: Any, *__: object) -> None:
        self.passing(self._select)(int(points[0].data()))

    def _on_theme(self, *_: object) -> None:
        with parts.unless_deleted():
            palette = theme.Palette.of(self.link.viewer)
            theme.paint_axes(self.scatter, palette)
            self.mirror.set_palette(palette)
